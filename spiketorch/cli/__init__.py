"""The `spiketorch` command: runs the recipe or the tool that its first argument names."""

import difflib
import importlib
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import spiketorch
import spiketorch_command
from spiketorch_command import usage

_PACKAGE = "spiketorch.recipes"


def main(args: Sequence[str] | None = None) -> int:
    """Run `spiketorch NAME [flags]` and return the exit status."""
    spiketorch_command.escape_unprintable()
    first, *flags = (sys.argv[1:] if args is None else args) or ["--help"]
    recipes = spiketorch_command.recipes()
    if first in ("-h", "--help"):
        print(usage())
        return 0
    if first == "--version":
        print(f"spiketorch {spiketorch.__version__}")
        return 0
    try:
        if first == "info":
            from spiketorch.cli.info import report

            print(report())
            return 0
        if first == "check-gpu":
            from spiketorch.cli.check_gpu import main as check_gpu

            return check_gpu(flags)
        if first == "sweep":
            return _sweep(flags, recipes)
        if first == "predict":
            from spiketorch.cli.predict import main as predict

            return predict(flags, {name: f"{_PACKAGE}.{p.stem}" for name, p in recipes.items()})
        name = first.replace("_", "-")
        if name not in recipes:
            return _unknown(first, recipes)
        from spiketorch.experiment import launch

        recipe = importlib.import_module(f"{_PACKAGE}.{recipes[name].stem}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return launch(recipe.main, flags, prog=f"spiketorch {name}")


def _sweep(args: list[str], recipes: dict[str, Path]) -> int:
    from spiketorch.experiment.launching import status_of
    from spiketorch.sweep.command import sweep
    from spiketorch.sweep.flags import parser
    from spiketorch.sweep.recipe import Source

    presets = importlib.import_module(f"{_PACKAGE}._sweeps").PRESETS
    if not args or {"-h", "--help"} & set(args):
        parser(presets).print_help()
        return 0
    first, *flags = args
    if first.startswith("-"):
        parser(presets).error("the recipe's name or file comes first")
    name = Path(first).name.removesuffix(".py").replace("_", "-")
    if first.endswith(".py"):
        location = partial(Source.of_file, name, Path(first))
    elif name in recipes and first == Path(first).name:
        location = partial(Source, name, f"{_PACKAGE}.{recipes[name].stem}")
    else:
        return _unknown(first, recipes)
    return status_of(lambda: sweep(location(), flags, presets.get(name, {})))


def _unknown(name: str, recipes: dict[str, Path]) -> int:
    known = [*recipes, "sweep", "predict", "check-gpu", "info"]
    close = difflib.get_close_matches(name.replace("_", "-"), known, n=1)
    hint = f"; did you mean {close[0]}?" if close else ""
    print(f"error: no recipe is called {name!r}{hint}\n\n{usage()}", file=sys.stderr)
    return 2
