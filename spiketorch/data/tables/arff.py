"""Weka's ARFF: declared attributes, then dense or sparse rows.

SciPy's reader refuses string attributes and sparse rows, and gives no row numbers.
"""

import re
from collections.abc import Iterator

from spiketorch.data.tables.cells import quoted, unescaped
from spiketorch.data.tables.grid import Grid, require_small

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(.*)", re.IGNORECASE)
# A quotation mark opens a value only at its start, so that O'Brien needs none.
_PIECE = re.compile(rf"(?<![^\s,{{])(?:{_QUOTED})|[^\s,{{}}%]+|\s+|.")
_PLAIN = re.compile(r"""[^'"{}%]*""")
_WEIGHT = re.compile(r",\s*\{[-+.\deE\s]+\}$")


def is_arff(text: str) -> bool:
    for _, line in _lines(text):
        return bool(re.match(r"@(relation|attribute)(\s|$)", line, re.IGNORECASE))
    return False


def read_arff(text: str, notes: list[str]) -> Grid:
    """The attributes' names are the header, in the place of the `@data` line."""
    grid, lines = Grid(separator=",", decimal="point"), _lines(text)
    names: list[str] = []
    omitted: list[str] = []  # what a sparse row means by leaving each attribute out
    for number, line in lines:
        if re.match(r"@data\b", line, re.IGNORECASE):
            break
        if attribute := _ATTRIBUTE.match(line):
            names.append(_value(attribute[1]))
            is_text, default = _kind(number, names[-1], attribute[2])
            grid.is_text[len(names)] = is_text
            omitted.append(default)
        elif not line.startswith(("@", "#")):
            raise ValueError(
                f"row {number} comes before @data but is not a declaration; add @data above the "
                "rows of data, or start the row with % if it is a comment"
            )
    else:
        raise ValueError("it is an ARFF file with no @data line; add that, and the rows below it")
    if not any(names):
        raise ValueError("it is an ARFF file with no @attribute line; declare each column")
    grid.add(number, names)
    grid.header_row, weighted = number, []
    for number, line in lines:
        require_small(cells=len(grid.rows) * len(names))
        if _PLAIN.fullmatch(line) and len(row := line.split(",")) == len(names):
            grid.add(number, row)
            continue
        line, weights = _WEIGHT.subn("", _without_comment(line))
        weighted += [number] * weights
        is_sparse = line.startswith("{")
        grid.add(number, _sparse(number, line, omitted) if is_sparse else _dense(line, len(names)))
    if weighted:
        notes.append(f"weights in braces, first in row {weighted[0]}, are not used")
    return grid


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, match in enumerate(re.finditer(r".*\n|.+", text), 1):
        if (line := match[0].strip()) and not line.startswith("%"):
            yield number, line


def _kind(number: int, name: str, declared: str) -> tuple[bool, str]:
    """Whether an attribute is text, and its value where a sparse row leaves it out."""
    if declared.startswith("{"):
        return True, _value(_split(_without_comment(declared)[1:].removesuffix("}"))[0])
    if re.match(r"(numeric|real|integer)\b", declared, re.IGNORECASE):
        return False, "0"
    if re.match(r"(string|date)\b", declared, re.IGNORECASE):
        return True, "?"
    raise ValueError(
        f"row {number} gives {quoted(name)} the type {quoted(declared)}; use numeric, string, "
        "date or {a list}, and put a name with spaces in quotes"
    )


def _without_comment(line: str) -> str:
    if "%" in line:
        for piece in _PIECE.finditer(line):
            if piece[0] == "%":
                return line[: piece.start()].rstrip()
    return line


def _split(line: str) -> list[str]:
    """At the commas outside quotes."""
    cells: list[list[str]] = [[]]
    for piece in _PIECE.findall(line):
        if piece == ",":
            cells.append([])
        else:
            cells[-1].append(piece)
    return ["".join(cell).strip() for cell in cells]


def _value(cell: str) -> str:
    return unescaped(cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell


def _dense(line: str, width: int) -> list[str]:
    cells = _split(line)
    if len(cells) < width:  # Weka takes tabs and spaces for commas
        spaced = [piece for piece in _PIECE.findall(line) if piece.strip(", \t")]
        cells = spaced if len(spaced) == width else cells
    return [_value(cell) for cell in cells]


def _sparse(number: int, line: str, omitted: list[str]) -> list[str]:
    if not line.endswith("}"):
        raise ValueError(f"row {number} opens a brace but does not close it; add the }}")
    row = list(omitted)
    for entry in filter(None, _split(line[1:-1])):
        match = re.fullmatch(r"([0-9]{1,9})\s+(.+)", entry)
        if not match or int(match[1]) >= len(row):
            raise ValueError(
                f"row {number} holds {quoted(entry)}; each entry of a sparse row must be an "
                f"attribute's number, from 0 to {len(row) - 1}, and its value"
            )
        row[int(match[1])] = _value(match[2])
    return row
