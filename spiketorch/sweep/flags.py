"""The flags of `spiketorch sweep`. Those that it does not know belong to the recipe."""

import argparse
import math
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from spiketorch.sweep.search import DEFAULT_TRIALS, field_of, fields_in

_DESCRIPTION = """\
Run a recipe over many settings, and score each on validation data. RECIPE is a recipe's name, or
the path of your own. Flags that are not listed here, and all that follow --, go to the recipe, and
are the same in every trial."""
_EXAMPLES = """\
values:
  momentum=0.8,0.9        a list
  momentum=0.5..0.99      a range, for --search random or tpe; 1e-4..1:log is a log range
  momentum=0.5..0.9:5     five points of a range; 1e-4..1:log:5 gives one for each decade

example:
  spiketorch sweep perceptron --over learning-rate=0.01..1:log:3 momentum=0,0.9 --neurons 50"""


def parser(presets: Collection[str]) -> argparse.ArgumentParser:
    listed = ", ".join(presets) or "`spiketorch sweep RECIPE --help` lists a recipe's, if any"
    result = argparse.ArgumentParser(
        prog="spiketorch sweep",
        usage="%(prog)s RECIPE (--over FIELD=VALUES ... | --preset NAME) [flags]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = result.add_argument
    add("--over", nargs="+", action="extend", default=[], metavar="FIELD=VALUES", help="see below")
    add("--preset", metavar="NAME", help=f"a ready-made grid: {listed}")
    add("--search", choices=["grid", "random", "tpe"], help="default: grid")
    add("--trials", type=_count, metavar="N", help=f"for random and tpe; default: {DEFAULT_TRIALS}")
    add("--metric", metavar="NAME", help="such as MODEL.auc; default: score, or else accuracy")
    add("--direction", choices=["max", "min"], help="which end is best; default: max")
    where = result.add_mutually_exclusive_group().add_argument
    where("--workers", type=_count, metavar="N", help="local processes; default: one a core")
    where("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--timeout", type=_seconds, metavar="SECONDS", help="fail a trial that takes longer")
    add("--out", type=Path, metavar="DIR", help="a new or empty folder; default: one under runs/")
    add("--resume", action="store_true", help="go on with the sweep in --out")
    add("--no-rehearsal", action="store_true", help="skip the short run that checks the metric")
    return result


def parse(
    args: Sequence[str], presets: Mapping[str, str], fields: Collection[str]
) -> argparse.Namespace:
    """The sweep's options, with the recipe's own as `flags`. What is typed overrides a preset."""
    split = args.index("--") if "--" in args else len(args)
    options, flags = parser({}).parse_known_args(args[:split])
    options.flags = [*flags, *args[split + 1 :]]
    options.metric_is_known = False
    if options.preset in presets:
        preset = parse(shlex.split(presets[options.preset]), {}, fields)
        typed = {field_of(entry): entry for entry in options.over}
        fixed = fields_in(options.flags)
        kept = [typed.get(field_of(e), e) for e in preset.over if field_of(e) not in fixed]
        options.over = kept + [entry for entry in options.over if entry not in kept]
        options.flags = _without(preset.flags, fixed | typed.keys()) + options.flags
        options.metric_is_known = options.metric is None
        for name in ("search", "trials", "metric", "direction"):
            setattr(options, name, getattr(options, name) or getattr(preset, name))
    elif options.preset is not None:
        if "preset" not in fields:
            known = f"choose from {', '.join(presets)}" if presets else "use --over"
            raise ValueError(f"this recipe has no preset {options.preset!r}; {known}")
        options.flags += ["--preset", options.preset]
    return options


def _without(flags: Sequence[str], fields: set[str]) -> list[str]:
    kept, dropping = [], False
    for word in flags:
        if word.startswith("--"):
            dropping = bool(fields_in([word]) & fields)
        if not dropping:
            kept.append(word)
    return kept


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, got {text}")
    return int(text)


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
