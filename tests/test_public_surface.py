"""Programs written against a release keep working, and the recipes are such programs.

`python tests/test_public_surface.py` adds what is new to `public_surface.txt`. It removes nothing.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest

import spiketorch as st
import spiketorch_command
from spiketorch.cli import predict
from spiketorch.sweep import flags as _flags

PROMISED = Path(__file__).with_name("public_surface.txt")
PARTS = ["data", "encode", "experiment", "experiment.plots", "functional", "models", "nir"]
MODULES = ["spiketorch", *(f"spiketorch.{part}" for part in [*PARTS, "once", "surrogate"])]


def arguments(function):
    """Every name, with its place if it is positional, and its default if that is a plain value."""
    found = inspect.signature(function).parameters.values()
    found = [each for each in found if each.name not in ("self", "cls") and each.name[0] != "_"]
    places = {f"{n}:{p.name}" for n, p in enumerate(found) if p.kind is p.POSITIONAL_OR_KEYWORD}
    plain = [p for p in found if isinstance(p.default, float | int | str | None)]
    defaults = {f"{p.name}={p.default!r}".replace(" ", "") for p in plain}
    return places | defaults | {p.name for p in found if p.kind is p.KEYWORD_ONLY}


def members(name, value, exported):
    """What an exported base class promises is listed there; all else, however inherited, here."""
    if not inspect.isclass(value):
        yield name, arguments(value) if inspect.isfunction(value) else set()
        return
    bases = [base for base in value.__mro__[1:] if base in exported]
    yield name, {base.__name__ for base in bases}
    for key in dir(value):
        owner = next((kind for kind in value.__mro__ if key in vars(kind)), object)
        is_ours = owner.__module__.startswith("spiketorch")
        if is_ours and (key == "__init__" or not key.startswith("_")):
            member = getattr(value, key)
            has_arguments = inspect.isfunction(member) or inspect.ismethod(member)
            is_listed = key != "__init__" and any(issubclass(base, owner) for base in bases)
            yield f"{name}.{key}", Items(arguments(member) if has_arguments else (), is_listed)


class Items(set):
    def __init__(self, items, is_listed_on_a_base):
        super().__init__(items)
        self.is_listed_on_a_base = is_listed_on_a_base


def surface():
    found, modules = {}, list(map(importlib.import_module, MODULES))
    values = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    exported = set(filter(inspect.isclass, values.values()))
    for name, value in values.items():
        found.update(members(name, value, exported))
    for command, file in spiketorch_command.recipes().items():
        config = importlib.import_module(f"spiketorch.recipes.{file.stem}").Config
        flags = {f"--{field.name.replace('_', '-')}" for field in dataclasses.fields(config)}
        found[f"spiketorch {command}"] = flags
    found |= {f"spiketorch {form.split()[0]}": set() for form in spiketorch_command._COMMANDS}
    del found["spiketorch RECIPE"]
    for command, parser in {"predict": predict._parser(), "sweep": _flags.parser({})}.items():
        found[f"spiketorch {command}"] = set(parser._option_string_actions)
    return found


def promised():
    lines = (line.partition(" |") for line in PROMISED.read_text("utf-8").splitlines())
    return {name: set(rest.split()) for name, _, rest in lines}


def broken_promises():
    now, before = surface(), promised()
    assert "0:tau" in before["spiketorch.LIF.__init__"]
    gone = {name: before[name] - now[name] if name in now else "all" for name in before}
    return {name: what for name, what in gone.items() if what}


def test_no_promised_name_argument_default_or_flag_is_gone():
    assert broken_promises() == {}


@pytest.mark.parametrize(
    ("kind", "member"),
    [(st.Network, "add_neurons"), (st.Neuron, "constant"), (st.Rule, "transient")],
)
def test_a_member_of_an_unexported_base_is_promised_too(kind, member, monkeypatch):
    monkeypatch.delattr(next(base for base in kind.__mro__ if member in vars(base)), member)
    assert f"spiketorch.{kind.__name__}.{member}" in broken_promises()


if __name__ == "__main__":
    before = promised()
    now = {k: v for k, v in surface().items() if not getattr(v, "is_listed_on_a_base", False)}
    with PROMISED.open("w", encoding="utf-8") as file:
        for name in sorted(now | before):
            items = sorted(now.get(name, set()) | before.get(name, set()))
            print(name, *["|", *items] * bool(items), file=file)
