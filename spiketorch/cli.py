"""The `spiketorch` command: runs the recipe that its first argument names."""

import ast
import difflib
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

import spiketorch

_PACKAGE = "spiketorch.recipes"


def main(args: Sequence[str] | None = None) -> int:
    """Run `spiketorch NAME [flags]` and return the exit status."""
    first, *flags = (sys.argv[1:] if args is None else args) or ["--help"]
    recipes = _recipes()
    if first in ("-h", "--help"):
        print(_usage(recipes))
        return 0
    if first == "--version":
        print(f"spiketorch {spiketorch.__version__}")
        return 0
    name = first.replace("_", "-")
    if name not in recipes:
        close = difflib.get_close_matches(name, recipes, n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        print(f"error: no recipe is called {first!r}{hint}\n\n{_usage(recipes)}", file=sys.stderr)
        return 2
    try:
        from spiketorch.experiment import launch

        recipe = importlib.import_module(f"{_PACKAGE}.{recipes[name].stem}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return launch(recipe.main, flags, prog=f"spiketorch {name}")


def _recipes() -> dict[str, Path]:
    (folder,) = importlib.import_module(_PACKAGE).__path__
    return {path.stem.replace("_", "-"): path for path in sorted(Path(folder).glob("[!_.]*.py"))}


def _usage(recipes: dict[str, Path]) -> str:
    lines = ["usage: spiketorch RECIPE [flags]", "", "recipes:"]
    width = max(map(len, recipes))
    for name, path in recipes.items():
        # Parsed, not imported: listing the recipes must not wait for their libraries.
        summary = (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]
        lines.append(f"  {name:{width}}  {summary}")
    return "\n".join([*lines, "", "`spiketorch RECIPE --help` lists a recipe's flags."])
