"""Reading a table's column of classes."""

from collections import Counter
from statistics import median

from spiketorch.data.tables.cells import (
    category_key,
    clean,
    is_missing,
    listed,
    quoted,
    read_number,
)
from spiketorch.data.tables.features import spellings
from spiketorch.data.tables.headings import Cells

MIN_CLASS_ROWS = 5  # one to test, one to validate and three to train
MAX_CLASSES = 1000
_FEW_CLASSES = 20
_OTHER_TARGET = "name the column of classes with --target"


def read_classes(cells: Cells, notes: list[str]) -> tuple[tuple[str, ...], list[int]]:
    """The names of the classes, in order, and each row's index among them."""
    counts = Counter(cells.values)
    if missing := [value for value in counts if is_missing(value)]:
        total = sum(counts[value] for value in missing)
        what = f"{quoted(missing[0])} marks a missing class" if missing[0] else "the class is empty"
        raise ValueError(
            f"{cells.place(missing[0])}: {what} ({total:,} of {len(cells.values):,} rows have "
            "none). Fill in or rename their class, delete them if they hold units or totals, "
            f"or {_OTHER_TARGET}."
        )
    numbers = {value: _number(value) for value in counts}
    # 1.1 beside 1.10 are codes, such as versions.
    fractions = {clean(value).replace(",", "."): n for value, n in numbers.items() if n and n % 1}
    if numeric := None not in numbers.values() and len({*fractions.values()}) == len(fractions):
        # So that 1 and 1.0 are one class, and 10 follows 9.
        names = {value: repr(number).removesuffix(".0") for value, number in numbers.items()}
        classes = sorted(set(names.values()), key=float)
        merged = []
    else:
        ways = spellings(cells.values)
        names = {value: next(iter(ways[category_key(value)])) for value in counts}
        classes = [next(iter(way)) for way in ways.values()]
        merged = [" = ".join(map(quoted, way)) for way in ways.values() if len(way) > 1]

    rows, measured = len(cells.values), numeric and any("." in name for name in classes)
    if len(classes) > min(max(_FEW_CLASSES, rows / MIN_CLASS_ROWS), MAX_CLASSES) or (
        measured and len(classes) > max(rows / MIN_CLASS_ROWS, 2)
    ):
        remedy = "sort these measurements into classes" if numeric else "use fewer classes"
        raise ValueError(
            f"{cells.title} has {len(classes):,} different values in {rows:,} rows, such as "
            f"{quoted(cells.values[0])} in row {cells.rows[0]}, which is too many for classes; "
            f"{_OTHER_TARGET}, or {remedy}"
        )
    if len(classes) < 2:
        raise ValueError(f"{cells.title} has only one class, {quoted(classes[0])}; {_OTHER_TARGET}")

    sizes = Counter(names[value] for value in cells.values)
    for value in (cells.values[0], cells.values[-1]):
        others = [size for name, size in sizes.items() if name != names[value]]
        if sizes[names[value]] == 1 and median(others) >= MIN_CLASS_ROWS:
            raise ValueError(
                f"{cells.place(value)}: no other row has the class {quoted(value)}. Correct it, "
                f"or delete the row if it holds totals or units.{cells.header_hint(value)}"
            )
    if merged:
        notes.append(
            f"merged classes that differ only in letter case or a final .0: {listed(merged)}"
        )
    order = {name: index for index, name in enumerate(classes)}
    return tuple(classes), [order[names[value]] for value in cells.values]


def _number(value: str) -> float | None:
    """The value of a plain number. Codes such as 007 and 1- are names."""
    text = clean(value)
    digits = text.lstrip("+-")
    if not (digits[:1].isdecimal() and text[-1:].isdecimal() and (pair := read_number(text))):
        return None
    if len(digits) > 15 and digits.isdecimal():  # too long for a float to tell apart
        return None
    if digits[0] == "0" and digits[1:2].isdecimal():
        return None
    return min((number for number in pair if number == number), key=abs) + 0.0
