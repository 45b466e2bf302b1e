"""What one cell of a table means: a number, a name or nothing."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Literal

# In any column. In a column of numbers, so are a dash, a full stop and "none".
_MISSING = frozenset(
    {"", "?", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#div/0!", "#value!", "#ref!"}
    | {"#name?", "#num!", "#null!"}
)
_NO_NUMBER = frozenset({"-", "--", "–", "—", ".", "none", "-nan"})
_INVISIBLE = re.compile(
    "\x1b\\[[0-9;]*m|[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff]"
)
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:([.,])[0-9]*)?|([.,])[0-9]+)(?:[eE][-+]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(?:\1[0-9]{3})*(?:([.,])[0-9]*)?")
_CURRENCY = re.compile(r" ?[$€£¥] ?")
_WHOLE = re.compile(r"([-+]?[0-9]+)[.,]00?")
_LONGEST_NUMBER = 400  # characters
_CODE = re.compile(r"[A-Za-z]{1,4}[ ./-]*[0-9]+")
_MOST_SLIPS = 2  # in one column, such as its unit and its total

Decimal = Literal["point", "comma"]
Reading = tuple[float, float]
"""A number's value if the decimal mark is a point, and if it is a comma; NaN where it cannot be."""


def clean(cell: str) -> str:
    """The text as it looks: on one line, with single spaces and nothing invisible."""
    visible = _CONTROL.sub(" ", _INVISIBLE.sub("", cell))
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def key(cell: str) -> str:
    """A name's standard form, by which two spellings of it compare equal."""
    name = clean(cell).casefold()
    # A stored run may know a name with its single quotes on.
    return name[1:-1].strip() if len(name) > 2 and name[0] == name[-1] == "'" else name


def unescaped(text: str) -> str:
    """What stood between quotes, without the backslashes that Weka and Python add."""
    return re.sub(r"""\\([\\'"%])|\\[nrt]""", lambda match: match[1] or " ", text)


def category_key(cell: str) -> str:
    """As `key`, and 1.0 is 1: pandas writes codes that way once their column has a gap."""
    return match[1] if (match := _WHOLE.fullmatch(name := key(cell))) else name


def is_missing(cell: str, among_numbers: bool = False) -> bool:
    name = key(cell)
    return name in _MISSING or (among_numbers and name in _NO_NUMBER)


def read_number(cell: str) -> Reading | None:
    """None if `cell` is no number. The two values differ for the likes of 1.234 and 1,234."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    return _digits(cell) or _decorated(cell)


def _digits(text: str) -> Reading | None:
    if match := _PLAIN.fullmatch(text):
        mark, value = match[1] or match[2], float(text.replace(",", "."))
        if mark is None:
            return value, value
        other = float(text.replace(mark, "")) if _AMBIGUOUS.fullmatch(text) else math.nan
        return (value, other) if mark == "." else (other, value)
    if (match := _GROUPED.fullmatch(text)) and match[1] != match[2]:
        value = float(text.replace(match[1], "").replace(",", "."))
        is_point = match[1] != "." and match[2] != ","
        is_comma = match[1] != "," and match[2] != "."
        return value if is_point else math.nan, value if is_comma else math.nan
    return None


def _decorated(cell: str) -> Reading | None:
    """A number as typesetters and accountants write it."""
    # Not NFKC, which would make 10² into 102.
    text = "".join(chr(ord(c) - 0xFEE0) if "！" <= c <= "～" else c for c in clean(cell))
    text = _CURRENCY.sub("", text.replace("−", "-").replace("–", "-"), count=1)
    factor = 1.0
    if text.lstrip("+-").casefold() in ("inf", "infinity", "∞"):
        return math.inf, math.inf
    if text.endswith("%"):
        text, factor = text[:-1].rstrip(), 100.0
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    reading = _digits(text)
    return reading and (reading[0] / factor, reading[1] / factor)


def numbers_and_words(cells: Collection[str]) -> tuple[dict[str, Reading], list[str]]:
    """Divide `cells` into numbers and words, and leave out the missing ones."""
    numbers = {cell: pair for cell in cells if (pair := read_number(cell))}
    return numbers, [c for c in cells if c not in numbers and not is_missing(c, among_numbers=True)]


def are_codes(numbers: Collection[str], words: Mapping[str, int]) -> bool:
    """Whether a column of numbers and words holds codes, not measurements with a typo or two."""
    if all(re.fullmatch(r"-?[0-9]+(\.0)?", number) for number in numbers):
        return sum(words.values()) > _MOST_SLIPS or any(map(_CODE.fullmatch, words))
    # Among fractions, "unknown", "<0.5" and "5 kg" are still measurements; V27 beside 250.1 is not.
    return sum(count for word, count in words.items() if _CODE.fullmatch(word)) > _MOST_SLIPS


def write_number(value: float) -> str:
    """Text that `read_number` can read in only one way."""
    text = repr(value)
    return f"{text}0" if _AMBIGUOUS.fullmatch(text) else text


def quoted(cell: str) -> str:
    """A cell in quotes, shortened to fit a message."""
    text = clean(cell)
    return f'"{text[:40]}..."' if len(text) > 43 else f'"{text}"'


def listed(items: list[str], limit: int = 8) -> str:
    """The first `limit` items and a count of the rest, for a message."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more
