"""Writes the measured tables of docs/figures.json into the manual's pages.

python benchmarks/figures.py

A line `<!-- figures: NAME -->` is followed by the first table of that measurement, and
`<!-- figures: NAME 2 -->` by the second. `<!-- command: NAME -->` is followed by its command.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
DATA = ROOT / "docs" / "figures.json"
MARKER = re.compile(
    r"^<!-- (figures|command): ([\w-]+)(?: (\d+))? -->\n(?:\n?(?:\|.*\n)+|\n?```sh\n.*\n```\n)?",
    re.M,
)

Table = list[list[str]]
"""Its first row is the header."""


def load() -> dict[str, Any]:
    return json.loads(DATA.read_text("utf-8"))


def save(data: dict[str, Any]) -> None:
    text = json.dumps(data, indent=1, ensure_ascii=False)
    # A row on each line, so that a change of one figure is a change of one line.
    rows = re.sub(r'\[\n\s+("[^\n]*\n\s+)+\]', lambda row: re.sub(r"\n\s*", " ", row[0]), text)
    _write(DATA, rows + "\n")


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def filled(page: str, data: dict[str, Any]) -> str:
    def fill(marker: re.Match[str]) -> str:
        kind, name, number = marker.groups()
        line = marker[0].partition("\n")[0]
        try:
            if kind == "command":
                return f"{line}\n\n```sh\n{data[name]['command']}\n```\n"
            return f"{line}\n\n{markdown(data[name]['tables'][int(number or 1) - 1])}"
        except (KeyError, IndexError):
            raise SystemExit(f"{DATA.name} has nothing for {line}; run measure.py {name}") from None

    return MARKER.sub(fill, page)


def markdown(table: Table) -> str:
    header, *rows = table
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def tables_in(text: str) -> list[Table]:
    blocks = (block.splitlines() for block in re.findall(r"^(?:\|.*\|\n)+", text, re.M))
    return [
        [[cell.strip() for cell in line[1:-1].split("|")] for line in (header, *rows)]
        for header, _, *rows in blocks
    ]


def write_pages() -> None:
    data = load()
    for page in pages():
        old = page.read_text("utf-8")
        if (new := filled(old, data)) != old:
            _write(page, new)


def _write(path: Path, text: str) -> None:
    draft = path.with_suffix(".part")
    draft.write_text(text, "utf-8", newline="\n")
    os.replace(draft, path)


if __name__ == "__main__":
    write_pages()
