"""Reads the PTX of one kernel into labels and instructions."""

import re
from typing import NamedTuple


class Label(NamedTuple):
    name: str


class Instruction(NamedTuple):
    """`@%p1 ld.global.b32 %r1, [%rd2];` is guard `%p1`, name `ld`, modifiers `global`, `b32`."""

    guard: str | None
    name: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]

    @property
    def type(self):
        return self.modifiers[-1]

    def has(self, *modifiers):
        return any(each in self.modifiers for each in modifiers)

    def __str__(self):
        return f"{'.'.join((self.name, *self.modifiers))} {', '.join(self.operands)}"


class Entry(NamedTuple):
    parameters: list[str]
    tables: dict[str, tuple[int, str]]
    """Constant arrays of bytes: each one's length, and its values with commas between."""
    local_bytes: int
    statements: list[Label | Instruction]


_COMMENT = re.compile(r"//.*|^\s*\.(?:loc|file)\b.*", re.MULTILINE)
_ENTRY = re.compile(r"\.entry\s+[\w$]+\s*\((.*?)\)[^{]*\{", re.DOTALL)
_TABLE = re.compile(r"\.(?:global|const) [^;]*?\.b8 (\w+)\[(\d+)\] = \{(.*?)\}")
_LOCAL = re.compile(r"\.local [^;]*\[(\d+)\]")
_LABEL = re.compile(r"^\s*([\w$]+):(?!:)", re.MULTILINE)
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|[^,\s][^,]*")


def parse(ptx):
    ptx = _COMMENT.sub("", ptx)
    header = _ENTRY.search(ptx)
    body = _until_closed(ptx[header.end() :])
    # Inner braces only limit the scope of scratch registers, whose names may as well be shared.
    pieces = (piece.strip().lstrip("{} \t\n") for piece in _LABEL.sub(r"\1:;", body).split(";"))
    return Entry(
        parameters=[each.split()[-1] for each in header[1].split(",") if each.strip()],
        tables={name: (int(size), values) for name, size, values in _TABLE.findall(ptx)},
        local_bytes=sum(map(int, _LOCAL.findall(body))),
        statements=[_statement(piece) for piece in pieces if piece and piece[0] != "."],
    )


def elements(operand):
    """The registers of a vector such as `{%r1, %r2}`, or the one that stands alone."""
    return [each.strip() for each in operand.strip("{} ").split(",")]


def _until_closed(text):
    depth = 1
    for brace in re.finditer(r"[{}]", text):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return text[: brace.start()]
    raise ValueError("the kernel's body does not end")


def _statement(text):
    if text.endswith(":"):
        return Label(text[:-1])
    guard, opcode, rest = _INSTRUCTION.match(text).groups()
    name, *modifiers = (part.split("::")[0] for part in opcode.split("."))
    operands = tuple(each.strip() for each in _OPERAND.findall(rest))
    return Instruction(guard, name, tuple(modifiers), operands)
