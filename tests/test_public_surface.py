"""Programs written against a release keep working, and the recipes are such programs.

`python tests/test_public_surface.py` adds what is new to `public_surface.txt`. It removes nothing.
"""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

import spiketorch_command
from spiketorch.experiment import _predict
from spiketorch.experiment.sweep import _flags

PROMISED = Path(__file__).with_name("public_surface.txt")
PARTS = ["data", "encode", "experiment", "experiment.plots", "functional", "models", "nir"]
MODULES = ["spiketorch", *(f"spiketorch.{part}" for part in [*PARTS, "surrogate"])]


def arguments(function):
    """Every name, and for a positional argument its place too."""
    found = inspect.signature(function).parameters.values()
    found = [each for each in found if each.name not in ("self", "cls")]
    places = {f"{n}:{p.name}" for n, p in enumerate(found) if p.kind is p.POSITIONAL_OR_KEYWORD}
    return places | {p.name for p in found if p.kind is p.KEYWORD_ONLY}


def members(name, value):
    yield name, arguments(value) if inspect.isfunction(value) else set()
    if not inspect.isclass(value):
        return
    for key in dir(value):
        owner = next((kind for kind in value.__mro__ if key in vars(kind)), object)
        is_ours = owner.__module__.startswith("spiketorch")
        if is_ours and (key == "__init__" or not key.startswith("_")):
            member = getattr(value, key)
            has_arguments = inspect.isfunction(member) or inspect.ismethod(member)
            # What a public base class promises is listed there.
            if key == "__init__" or owner is value or owner.__name__.startswith("_"):
                yield f"{name}.{key}", arguments(member) if has_arguments else set()


def surface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found.update(members(f"{module.__name__}.{name}", getattr(module, name)))
    for command, file in spiketorch_command.recipes().items():
        config = importlib.import_module(f"spiketorch.recipes.{file.stem}").Config
        flags = {f"--{field.name.replace('_', '-')}" for field in dataclasses.fields(config)}
        found[f"spiketorch {command}"] = flags
    for command, parser in {"predict": _predict._parser(), "sweep": _flags.parser({})}.items():
        found[f"spiketorch {command}"] = set(parser._option_string_actions)
    return found


def promised():
    lines = (line.partition(" |") for line in PROMISED.read_text("utf-8").splitlines())
    return {name: set(rest.split()) for name, _, rest in lines}


def test_no_promised_name_argument_or_flag_is_gone():
    now, before = surface(), promised()
    assert "0:tau" in before["spiketorch.LIF.__init__"]
    assert sorted(before.keys() - now.keys()) == []
    assert {name: gone for name in before if (gone := before[name] - now[name])} == {}


def test_recipes_import_only_public_names():
    private = []
    files = [*Path(importlib.import_module("spiketorch.recipes").__file__).parent.rglob("*.py")]
    for file in files:
        for node in ast.walk(ast.parse(file.read_bytes())):
            source = getattr(node, "module", None) or ""
            if source.startswith("spiketorch") and not source.startswith("spiketorch.recipes"):
                public = importlib.import_module(source).__all__ if source in MODULES else []
                names = {alias.name for alias in node.names} - {*public, *PARTS}
                private += [f"{file.name}: {source}.{name}" for name in names]
    assert len(files) > len(spiketorch_command.recipes())
    assert private == []


if __name__ == "__main__":
    now, before = surface(), promised()
    with PROMISED.open("w", encoding="utf-8") as file:
        for name in sorted(now | before):
            items = sorted(now.get(name, set()) | before.get(name, set()))
            print(name, *["|", *items] * bool(items), file=file)
