"""From a command line to a recipe's `main`."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, get_type_hints

from spiketorch_kernels.cpu.native import CompilerError

import spiketorch as st
from spiketorch._core.memory_guard import allocating
from spiketorch.experiment.folder import AlreadyFinishedError
from spiketorch_command import escape_unprintable


class UsageError(ValueError):
    """A command line that makes no sense. It exits with status 2, as a wrong flag does."""


def launch(
    main: Callable[[Any], object], args: Sequence[str] | None = None, *, prog: str | None = None
) -> int:
    """Run a recipe's `main` from the command line, and return the exit status.

    `main` takes one argument, annotated with a dataclass whose fields become the flags. Bad input
    and Ctrl-C end in a message; `SPIKETORCH_TRACEBACK=1` shows the traceback instead.

    Args:
        args: the flags; by default those of this process.
        prog: the command's name in `--help`.
    """
    return status_of(lambda: call_with_flags(main, args, prog))


def call_with_flags(
    main: Callable[[Any], object], args: Sequence[str] | None, prog: str | None
) -> None:
    import tyro

    config_type = next(iter(get_type_hints(main).values()))
    description = inspect.getdoc(inspect.getmodule(main))
    try:
        config = tyro.cli(config_type, args=args, prog=prog, description=description)
    except ValueError as error:  # An older tyro leaves the config's own checks to its caller.
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    main(config)


def status_of(command: Callable[[], object]) -> int:
    """Call `command`, and turn a user's mistake or Ctrl-C into a message and an exit status."""
    escape_unprintable()
    try:
        with warnings.catch_warnings(), allocating("this run", "ask for smaller sizes"):
            warnings.showwarning = _show_warning
            _on_any_device(command)
    except AlreadyFinishedError as finished:
        print(finished)
    except (
        KeyboardInterrupt,
        ValueError,
        OSError,
        MemoryError,
        FloatingPointError,
        st.BackendError,
        CompilerError,
    ) as error:
        if os.environ.get("SPIKETORCH_TRACEBACK") == "1":
            raise
        notes = getattr(error, "__notes__", [])
        if isinstance(error, KeyboardInterrupt):
            print("\ninterrupted", *notes, sep="\n", file=sys.stderr)
            return 130
        print(f"error: {str(error) or type(error).__name__}", *notes, sep="\n", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _on_any_device(command: Callable[[], object]) -> None:
    try:
        command()
    except TypeError as error:
        if "MPS" not in str(error) or "float64" not in str(error):
            raise
        raise ValueError(
            "this run computes in float64, which Apple's GPU lacks; use --device cpu"
        ) from error


def _show_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
