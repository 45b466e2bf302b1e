"""The `spiketorch` command: runs the recipe or the tool that its first argument names."""

import importlib
import sys
from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import get_type_hints

import spiketorch
from spiketorch_command import escape_unprintable, usage

_TOOLS = ("check-gpu", "copy", "predict")  # each is a module here, with a `main`


def main(args: Sequence[str] | None = None) -> int:
    """Run `spiketorch NAME [flags]` and return the exit status."""
    escape_unprintable()
    first, *flags = (sys.argv[1:] if args is None else args) or ["--help"]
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
        if first in _TOOLS:
            return importlib.import_module(f"{__name__}.{first.replace('-', '_')}").main(flags)
        from spiketorch.experiment.launching import status_of

        return status_of(lambda: _sweep(flags) if first == "sweep" else _run(first, flags))
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130


def _run(word: str, flags: list[str]) -> None:
    from spiketorch.experiment.launching import call_with_flags
    from spiketorch.sweep.source import Source

    source = Source.named(word)
    recipe = getattr(source.load(), "main", None)
    if not callable(recipe) or not is_dataclass(next(iter(get_type_hints(recipe).values()), None)):
        raise ValueError(
            f"{source.location} is not a recipe: it needs `def main(config: Config)`, where "
            "Config is a dataclass"
        )
    call_with_flags(recipe, flags, f"spiketorch {source.name if source.files is None else word}")


def _sweep(args: list[str]) -> None:
    from spiketorch.sweep.command import sweep
    from spiketorch.sweep.flags import parser
    from spiketorch.sweep.recipe import Recipe
    from spiketorch.sweep.source import Source

    source = Source.named(args[0]) if args and not args[0].startswith("-") else None
    if not args or {"-h", "--help"} & set(args):
        parser(Recipe(source).presets if source else ()).print_help()
    elif source is None:
        parser(()).error("the recipe's name or path comes first")
    else:
        sweep(source, args[1:])
