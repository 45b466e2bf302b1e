"""Where the `spiketorch` command starts.

It lies outside the package, whose import waits seconds for PyTorch, so that `--help` need not.
"""

import ast
import io
import sys
from importlib.util import find_spec
from pathlib import Path

_COMMANDS = {
    "RECIPE [flags]": "run a recipe; with --help, list its flags",
    "copy RECIPE DIR": "copy a recipe into DIR, to change it; its path then serves as RECIPE",
    "sweep RECIPE [flags]": "search over a recipe's flags",
    "predict RUN FILE...": "classify images, WAV files or table rows with a saved model",
    "check-gpu": "check the GPU's kernels against the CPU's, and time both",
    "info": "print versions, backends and the kernel cache",
}


def main() -> int:
    escape_unprintable()
    if sys.argv[1:2] in ([], ["-h"], ["--help"]):
        print(usage())
        return 0
    try:
        from spiketorch import cli
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except (ImportError, OSError, MemoryError) as error:
        if (limit := _address_limit()) is None:
            raise
        print(
            f"error: PyTorch could not be loaded within the {limit / 1e9:.1f} GB that `ulimit -v` "
            f"allows ({str(error) or type(error).__name__}); raise the limit",
            file=sys.stderr,
        )
        return 1
    return cli.main()


def escape_unprintable() -> None:
    """A pipe on Windows has an encoding such as cp1252, in which printing a τ would raise."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="backslashreplace")


def _address_limit() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def recipes_folder() -> Path:
    spec = find_spec("spiketorch")
    assert spec is not None
    package = Path(str(spec.origin)).parent
    # In a checkout the recipes lie beside the package, and once installed inside it.
    return package / "recipes" if (package / "recipes").is_dir() else package.parent / "recipes"


def is_recipe(path: Path) -> bool:
    return (path / "__init__.py").is_file() or (path.suffix == ".py" and path.is_file())


def recipes() -> dict[str, Path]:
    """Each built-in recipe's file or folder, by its command."""
    found = filter(is_recipe, recipes_folder().glob("[!_.]*"))
    return dict(sorted((path.stem.replace("_", "-"), path) for path in found))


def usage() -> str:
    lines = ["usage:", *(f"  spiketorch {form:22}{effect}" for form, effect in _COMMANDS.items())]
    lines += ["", "recipes:"]
    for name, path in recipes().items():
        # Parsed, not imported: listing the recipes must not wait for their libraries.
        file = path / "__init__.py" if path.is_dir() else path
        summary = (ast.get_docstring(ast.parse(file.read_bytes())) or "").partition("\n")[0]
        lines.append(f"  {name:13}  {summary}")
    return "\n".join(lines)
