"""Showing a user's names in a figure, a spreadsheet or a command just as they are written."""

import functools
import shlex
import subprocess
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.text import Text

_LONGEST = 36  # characters


def drawable(name: str) -> str:
    """On one line, with an escape for each character that no installed font has.

    A long name loses its middle, since names often differ last.
    """
    name, half = " ".join(name.split()), _LONGEST // 2
    if len(name) > _LONGEST:
        name = f"{name[: half - 1]}…{name[-half:]}"
    return "".join(c if " " <= c <= "~" or _family(c) else ascii(c)[1:-1] for c in name)


def make_plain(texts: Iterable["Text"]) -> None:
    """Switch off mathtext and TeX, and add the fonts that the characters need."""
    for text in texts:
        fallbacks = {_family(character) for character in text.get_text() if not character.isascii()}
        families = [*text.get_fontfamily(), *sorted(filter(None, fallbacks))]
        text.set(parse_math=False, usetex=False, fontfamily=families)


def inert(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell[:1] in ("\t", "\r")
    ):
        return f"'{cell}"
    return cell


def as_typed(*words: object) -> str:
    """Quoted for this system's shell. Windows' takes no single quotes."""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join([str(word) for word in words])


@functools.cache
def _family(character: str) -> str | None:
    return next((name for name, codes in _fonts().items() if ord(character) in codes), None)


@functools.cache
def _fonts() -> dict[str, set[int]]:
    """The characters of each upright font family, with matplotlib's usual one first."""
    from matplotlib.font_manager import fontManager
    from matplotlib.ft2font import FT2Font

    fonts: dict[str, set[int]] = {}
    for entry in sorted(fontManager.ttflist, key=lambda e: (e.name != "DejaVu Sans", e.name)):
        is_usable = (entry.style, entry.weight) == ("normal", 400) and "Last" not in entry.name
        if is_usable and entry.name not in fonts:
            try:
                font = FT2Font(entry.fname)
            except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
                continue
            fonts[entry.name] = set(font.get_charmap()) if font.scalable else set()
    return fonts
