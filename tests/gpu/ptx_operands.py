"""Prints PTX's operands as C, in the terms of `ptx_runtime.c`."""

import re

_SPECIAL = {
    "%tid.x": "thread->id",
    "%tid.y": "0",
    "%tid.z": "0",
    "%ntid.x": "thread_count",
    "%laneid": "LANE",
    "%warpid": "(thread->id / WARP)",
    **{f"%ctaid.{axis}": f"program[{k}]" for k, axis in enumerate("xyz")},
    **{f"%nctaid.{axis}": f"grid[{k}]" for k, axis in enumerate("xyz")},
    "global_smem": "0",  # Shared and local memory have addresses of their own.
}
_FLOAT_LITERAL = re.compile(r"0[fd]([0-9a-f]{8,16})", re.IGNORECASE)


def is_real(kind):
    return kind.startswith(("f", "bf"))


def bits(kind):
    """The width of a type such as `s32`, `bf16` or `f16x2`."""
    width, _, count = kind.lstrip("bfsu").partition("x")
    return int(width) * int(count or 1)


def integer_type(kind):
    """The C type that has the width of `kind`, and its sign if it is an integer."""
    return f"{'' if kind[0] == 's' else 'u'}int{bits(kind)}_t"


def _member(kind):
    return kind if kind[0] in "fs" else f"u{bits(kind)}"


class Operands:
    """Numbers a kernel's registers, and the places at which its threads can pause."""

    def __init__(self, entry):
        self.registers, self.pauses = {}, 0
        self._symbols = _SPECIAL | {name: f"(uint64_t){name}" for name in entry.tables}
        self._symbols |= {
            name: f"(uint64_t)&arguments[{k}]" for k, name in enumerate(entry.parameters)
        }

    def cell(self, operand):
        """A `Value` that holds a register, a literal or a symbol's address."""
        if literal := _FLOAT_LITERAL.fullmatch(operand):
            return f"BITS(0x{literal[1]}ULL)"
        if re.match(r"-?\d", operand):
            return f"BITS({operand.rstrip('U')}ULL)"
        if operand in self._symbols:
            return f"BITS({self._symbols[operand]})"
        if operand.startswith("__local_depot"):
            return "BITS(0)"
        if operand[0] == "%" and not re.fullmatch(
            r"%(p|r|rs|rd|f|fd|h|hh)\d+|%SPL?|%temp", operand
        ):
            raise NotImplementedError(f"the executor lacks the register {operand}")
        return f"r[{self.registers.setdefault(operand, len(self.registers))}]"

    def read(self, operand, kind):
        if kind == "pred":
            negation = "!" * operand.startswith("!")
            return f"{negation}({self.cell(operand.lstrip('!'))}.u8 & 1)"
        value = f"{self.cell(operand)}.{_member(kind)}"
        return f"from_bf16({value})" if kind == "bf16" else value

    def write(self, operand, kind, value):
        """An integer fills its whole cell, since a load may widen it."""
        cell = self.cell(operand)
        if kind == "pred":
            return f"{cell}.u64 = ({value}) & 1;"
        if kind == "bf16":
            return f"{cell}.u64 = to_bf16({value});"
        if is_real(kind):
            return f"{cell}.{kind} = {value};"
        return f"{cell}.u64 = ({integer_type(kind)})({value});"

    def pointer(self, operand, space, size):
        """To `size` bytes at `[base + offset]`, checked for alignment."""
        base, _, offset = (part.strip() for part in operand.strip("[]").partition("+"))
        if space == "local":
            return f"(void *)(thread->local + {self.read(base, 'u32')} + ({offset or 0}))"
        locate, kind = ("in_shared", "u32") if space == "shared" else ("in_global", "u64")
        return f"{locate}({self.read(base, kind)} + ({offset or 0}), {size})"

    def pause(self, state):
        """Hands control to the scheduler, which resumes the thread just after this."""
        self.pauses += 1
        return f"PAUSE({state}, {self.pauses});"
