"""Prints each PTX instruction as C that one thread runs.

Approximate instructions (`ex2.approx`, `div.full`) are computed to full precision, and `ftz` is
ignored. An instruction that is not here, such as a tensor core's, raises `NotImplementedError`.
"""

from ptx_operands import bits, integer_type, is_real
from ptx_parser import elements

_PRINTERS = {}
_DIRECTED_ROUNDING = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}


def to_c(instruction, operands):
    try:
        code = _PRINTERS[instruction.name](instruction, operands)
    except KeyError as error:
        raise NotImplementedError(f"the executor lacks `{instruction}`") from error
    for modifier, mode in _DIRECTED_ROUNDING.items():
        if instruction.has(modifier):
            code = f"fesetround({mode}); {code} fesetround(FE_TONEAREST);"
    guard = f"if ({operands.read(instruction.guard, 'pred')}) " if instruction.guard else ""
    return f"{guard}{{ {code} }}"


def _prints(*names):
    def register(printer):
        _PRINTERS.update(dict.fromkeys(names, printer))
        return printer

    return register


# Control


@_prints("bra")
def _branch(op, _):
    return f"JUMP({op.operands[0]});"


@_prints("ret", "exit")
def _end(op, _):
    return "return ENDED;"


@_prints("trap", "call")
def _trap(op, _):
    """What Triton leaves as a call is a failed assertion, or the sine of a huge angle."""
    return "fail(TRAP);"


@_prints("fence", "membar", "nanosleep", "prefetch", "createpolicy")
def _nothing(op, _):
    """One thread runs at a time, so every write is seen at once."""
    return ""


@_prints("bar", "barrier")
def _barrier(op, c):
    return c.pause({"sync": "AT_BARRIER", "warp": "AT_EXCHANGE"}[_first(op, "warp", "red", "sync")])


def _first(op, *modifiers):
    return next((each for each in modifiers if op.has(each)), None)


# Exchanges within a warp: each lane offers a value, waits for the others, and reads `offered`.


def _offer(c, value):
    return f"thread->offer = {value}; {c.pause('AT_EXCHANGE')}"


@_prints("shfl")
def _shuffle(op, c):
    result, value, lane, bounds, _ = op.operands
    result, _, found = result.partition("|")
    mode = _first(op, "up", "down", "bfly", "idx").upper()
    code = _offer(c, c.read(value, "b32"))
    code += f"int from = source_lane({mode}, LANE, {c.read(lane, 'b32')}, {c.read(bounds, 'b32')});"
    code += c.write(result, "b32", "offered[from < 0 ? LANE : from]")
    return code + (c.write(found, "pred", "from >= 0") if found else "")


@_prints("redux")
def _reduce(op, c):
    result, value, _ = op.operands
    kind, combined = integer_type(op.type), _INTEGER[op.modifiers[1]].format("all", "next")
    return (
        f"{_offer(c, c.read(value, op.type))} {kind} all = offered[0];"
        f"for (int k = 1; k < WARP; k++) {{ {kind} next = offered[k]; all = {combined}; }}"
        + c.write(result, op.type, "all")
    )


@_prints("vote")
def _vote(op, c):
    outcome = {"ballot": "ballot()", "any": "ballot() != 0", "all": "ballot() == ~0U"}
    code = _offer(c, c.read(op.operands[1], "pred"))
    return code + c.write(op.operands[0], op.type, outcome[op.modifiers[1]])


@_prints("ldmatrix")
def _load_matrices(op, c):
    """Eight lanes point to the rows of each 8×8 matrix, and every lane gets two elements of it."""
    code = _offer(c, c.read(op.operands[1].strip("[] ").partition("+")[0].strip(), "u32"))
    offset = op.operands[1].strip("[] ").partition("+")[2] or 0
    for k, register in enumerate(elements(op.operands[0])):
        pair = f"matrix_pair(offered + {8 * k}, {offset}, LANE, {int(op.has('trans'))})"
        code += c.write(register, "b32", pair)
    return code


# Memory


def _space(op):
    return _first(op, "shared", "local", "global")


@_prints("ld", "st")
def _load_or_store(op, c):
    values, address = op.operands[:2] if op.name == "ld" else op.operands[1::-1]
    if op.has("param") and op.name == "st":
        return ""  # For a call, which traps.
    values, kind = elements(values), f"b{bits(op.type)}" if is_real(op.type) else op.type
    size = len(values) * bits(kind) // 8
    code = f"{integer_type(kind)} *at = {c.pointer(address, _space(op), size)};"
    for k, value in enumerate(values):
        is_load = op.name == "ld"
        code += c.write(value, kind, f"at[{k}]") if is_load else f"at[{k}] = {c.read(value, kind)};"
    return code


@_prints("atom", "red")
def _atomic(op, c):
    result, address, *values = op.operands if op.name == "atom" else ("_", *op.operands)
    forms = {**_INTEGER, "exch": "{1}", "cas": "{0} == {1} ? {2} : {0}"}
    form, size = forms[_first(op, *forms)], bits(op.type) // 8
    new = form.format(c.read("old", op.type), *(c.read(each, op.type) for each in values))
    return (
        f"void *at = {c.pointer(address, _space(op), size)};"
        f"memcpy(&{c.cell('old')}, at, {size}); {c.write('new', op.type, new)}"
        f"memcpy(at, &{c.cell('new')}, {size}); {c.cell(elements(result)[0])} = {c.cell('old')};"
    )


@_prints("cp")
def _copy_asynchronously(op, c):
    """At once, so a missing wait does not show."""
    if not op.has("shared"):
        return ""
    target, source, size, *present = op.operands
    count = c.read(present[0] if present else size, "u32")
    return (
        f"void *to = memset({c.pointer(target, 'shared', size)}, 0, {size});"
        f"if ({count}) memcpy(to, {c.pointer(source, 'global', size)}, {count});"
    )


# Moves and conversions


@_prints("mov", "cvta")
def _move(op, c):
    if op.has("shared"):
        raise KeyError("generic addresses of shared memory")
    if op.has("local"):
        address = f"{c.read(op.operands[1], 'u64')} {'+-'[op.has('to')]} (uint64_t)thread->local"
        return c.write(op.operands[0], "u64", address)
    targets, sources = map(elements, op.operands)
    if op.type == "pred":
        return c.write(targets[0], "pred", c.read(sources[0], "pred"))
    wide, narrow = (bits(op.type) // len(each) for each in (sources, targets))
    packed = (f"(uint64_t){c.read(x, f'b{wide}')} << {k * wide}" for k, x in enumerate(sources))
    parts = (c.write(x, f"b{narrow}", f"all >> {k * narrow}") for k, x in enumerate(targets))
    return f"uint64_t all = {' | '.join(packed)}; {''.join(parts)}"


@_prints("selp")
def _select(op, c):
    result, yes, no, condition = op.operands
    return f"{c.cell(result)} = {c.read(condition, 'pred')} ? {c.cell(yes)} : {c.cell(no)};"


@_prints("cvt")
def _convert(op, c):
    to, origin = op.modifiers[-2:]
    result, *values = op.operands
    if to.endswith("x2"):
        high, low = (c.read(value, origin) for value in values)
        return c.write("high", to[:-2], high) + c.write("low", to[:-2], low) + _join(c, result)
    value = c.read(values[0], origin)
    whole = {"rmi": "floor", "rpi": "ceil", "rni": "rint", "rzi": "trunc"}
    if rounding := _first(op, *whole):
        value = f"{whole[rounding]}({value})"
    if is_real(origin) and not is_real(to):
        value = f"saturate({value}, {bits(to)}, {int(to[0] == 's')})"
    elif op.has("sat"):
        value = {True: f"fmin(fmax({value}, 0), 1)"}[is_real(to)]
    return c.write(result, to, value)


def _join(c, result):
    return c.write(
        result, "b32", f"(uint32_t){c.read('high', 'b16')} << 16 | {c.read('low', 'b16')}"
    )


# Arithmetic

_INTEGER = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "div": "{1} ? (__int128){0} / {1} : -1",
    "rem": "{1} ? (__int128){0} % {1} : -1",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "popc": "__builtin_popcountll({0})",
    "clz": "8 * sizeof {0} - ({0} ? 64 - __builtin_clzll({0}) : 0)",
    "brev": "reverse_bits({0}, 8 * sizeof {0})",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "bfe": "FIELD({0}, {1} & 255, {2} & 255)",
    "bfi": "insert_field({0}, {1}, {2} & 255, {3} & 255)",
}
_REAL = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "FMA({0}, {1}, {2})",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "copysign": "copysign({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt({0})",
    "rsqrt": "1 / sqrt({0})",
    "ex2": "exp2({0})",
    "lg2": "log2({0})",
    "sin": "sin({0})",
    "cos": "cos({0})",
    "tanh": "tanh({0})",
}


@_prints(*_INTEGER, *_REAL, "mad", "addc", "subc", "madc")
def _arithmetic(op, c):
    if op.type.endswith("x2"):
        return _on_both_halves(op, c)
    result, values = op.operands[0], [c.read(each, op.type) for each in op.operands[1:]]
    if is_real(op.type):
        value = _REAL[op.name].format(*values)
        if op.has("NaN"):
            value = f"isnan({values[0]}) || isnan({values[1]}) ? NAN : {value}"
        return c.write(result, op.type, f"fmin(fmax({value}, 0), 1)" if op.has("sat") else value)
    if op.has("cc") or op.name in ("addc", "subc", "madc"):
        return _with_carry(op, c, values)
    if op.name in ("mul", "mad"):
        kind = f"{op.type[0]}{2 * bits(op.type)}" if op.has("wide") else op.type
        addend = c.read(op.operands[3], kind) if op.name == "mad" else 0
        return c.write(result, kind, f"{_product(op, values)} + {addend}")
    return c.write(result, op.type, _INTEGER[op.name].format(*values))


def _product(op, values):
    shift = bits(op.type) if op.has("hi") else 0
    return f"((__int128){values[0]} * {values[1]} >> {shift})"


def _with_carry(op, c, values):
    unsigned = f"(uint{bits(op.type)}_t)"
    first, second = (_product(op, values), values[2]) if op.name[:3] == "mad" else values
    sign, carry = "-" if op.name[:3] == "sub" else "+", c.read("carry", "pred")
    code = f"__int128 sum = (__int128){unsigned}{first} {sign} {unsigned}{second}"
    code += f" {sign} {carry};" if op.name.endswith("c") else ";"
    if op.has("cc"):
        code += c.write("carry", "pred", f"sum >> {bits(op.type)}")
    return code + c.write(op.operands[0], op.type, "sum")


def _on_both_halves(op, c):
    code, names = "", [f"half{k}" for k in range(len(op.operands) - 1)]
    for half, shift in (("low", 0), ("high", 16)):
        for name, value in zip(names, op.operands[1:], strict=True):
            code += c.write(name, "b16", f"{c.read(value, 'b32')} >> {shift}")
        modifiers = (*op.modifiers[:-1], op.type[:-2])
        code += _arithmetic(op._replace(modifiers=modifiers, operands=(half, *names)), c)
    return code + _join(c, op.operands[0])


@_prints("shl", "shr")
def _shift(op, c):
    """By the type's width at most, where C's own shift would be undefined."""
    result, value, count = op.operands
    count, sign = f"at_most({c.read(count, 'u32')}, 64)", "<<" if op.name == "shl" else ">>"
    return c.write(result, op.type, f"(__int128){c.read(value, op.type)} {sign} {count}")


@_prints("shf")
def _funnel_shift(op, c):
    low, high, count = (c.read(each, "b32") for each in op.operands[1:])
    count = f"at_most({count}, 32)" if op.has("clamp") else f"({count} & 31)"
    both = f"((uint64_t){high} << 32 | {low})"
    value = f"{both} << {count} >> 32" if op.has("l") else f"{both} >> {count}"
    return c.write(op.operands[0], "b32", value)


_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_RELATIONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}


@_prints("setp")
def _compare(op, c):
    relation, (result, *values) = op.modifiers[0], op.operands
    if len(values) != 2 or "|" in result:
        raise KeyError("a comparison with a second predicate")
    a, b = (c.read(each, op.type) for each in values)
    unordered = f"({a} != {a} || {b} != {b})"
    if relation in ("nan", "num"):
        return c.write(result, "pred", f"{'!' * (relation == 'num')}{unordered}")
    holds = f"{a} {_RELATIONS[relation[:2]]} {b}"
    if is_real(op.type):
        holds = f"{unordered} ? {int(relation.endswith('u'))} : {holds}"
    return c.write(result, "pred", holds)
