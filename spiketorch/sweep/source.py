"""Finding and importing a recipe, be it built in or a user's file or folder."""

import difflib
import hashlib
import importlib
import json
import os
import sys
import warnings
from dataclasses import dataclass
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType

from spiketorch.experiment.launching import UsageError
from spiketorch.experiment.plain_text import as_typed
from spiketorch_command import is_recipe, recipes

_OWN = "spiketorch_own_recipe"  # the module name of a user's recipe
_INIT = "__init__.py"


@dataclass(frozen=True)
class Source:
    """Where a recipe is. A user's code goes with it, so that all workers run the same code."""

    name: str
    location: str
    """A built-in recipe's module name, or the absolute path of a user's file or folder."""
    files: dict[str, str] | None = None
    """The text of a folder's Python files, by relative path. A single file has the path ""."""

    @classmethod
    def named(cls, word: str) -> "Source":
        """The recipe that a command line means by `word`, which is a name or a path."""
        name, built_in = word.replace("_", "-"), recipes()
        if name in built_in:
            if is_recipe(Path(word)) and not Path(word).samefile(built_in[name]):
                hint = f"to use the folder here, write {as_typed(os.path.join('.', word))}"
                warnings.warn(f"using the built-in recipe {name}; {hint}", stacklevel=2)
            return cls.built_in(name)
        if word.endswith(".py") or word != Path(word).name or os.path.exists(word):
            return cls.of_path(Path(word))
        raise UnknownRecipeError(word)

    @classmethod
    def built_in(cls, name: str) -> "Source":
        return cls(name, f"spiketorch.recipes.{name.replace('-', '_')}")

    @classmethod
    def of_path(cls, path: Path) -> "Source":
        path = Path(os.path.abspath(path.expanduser()))
        path = path.parent if path.name == _INIT else path
        if path.is_dir() and not is_recipe(path):
            inside = next(filter(is_recipe, sorted(path.iterdir())), None)
            hint = f"; did you mean {as_typed(inside)}?" if inside else ""
            raise ValueError(f"the folder {path} is not a recipe, since it has no {_INIT}{hint}")
        paths = python_files(path) if path.is_dir() else {"": path}
        files = {relative: _read(file) for relative, file in paths.items()}
        return cls(path.name.removesuffix(".py").replace("_", "-"), str(path), files)

    @property
    def typed(self) -> str:
        """What to give on a command line for this recipe."""
        return self.name if self.files is None else self.location

    def digest(self) -> str | None:
        """Changes whenever a user's code does."""
        if self.files is None:
            return None
        text = self.files[""] if "" in self.files else json.dumps(self.files, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def load(self) -> ModuleType:
        if self.files is None:
            return importlib.import_module(self.location)
        for name in [name for name in sys.modules if name.partition(".")[0] == _OWN]:
            del sys.modules[name]
        others = [finder for finder in sys.meta_path if not isinstance(finder, _Importer)]
        sys.meta_path[:] = [_Importer(Path(self.location), self.files), *others]
        folder = str(Path(self.location).parent)
        if "" in self.files and folder not in sys.path:  # as for a script
            sys.path.insert(0, folder)
        try:
            return importlib.import_module(_OWN)
        except SystemExit as error:
            remedy = 'launch it under `if __name__ == "__main__":`'
            raise ValueError(f"{self.location} exits when imported; {remedy}") from error
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"{self.location} cannot be imported: {cause}") from error


class UnknownRecipeError(UsageError):
    def __init__(self, word: str) -> None:
        known = [*recipes(), "copy", "sweep", "predict", "check-gpu", "info"]
        close = difflib.get_close_matches(word.replace("_", "-"), known, n=1)
        hint = f"did you mean {close[0]}?" if close else "`spiketorch --help` lists them"
        super().__init__(f"no recipe is called {word!r}; {hint}")


def python_files(folder: Path) -> dict[str, Path]:
    """By relative path, those of `folder` and of the packages in it, but not of `runs/`, say."""
    found: dict[str, Path] = {}
    for path in sorted(filter(is_recipe, folder.glob("[!.]*"))):
        if path.is_dir():
            found |= {f"{path.name}/{name}": file for name, file in python_files(path).items()}
        else:
            found[path.name] = path
    return found


def _read(file: Path) -> str:
    try:
        return decode_source(file.read_bytes())
    except (OSError, SyntaxError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read the recipe {file}: {cause}") from error


class _Importer(MetaPathFinder, Loader):
    """Imports from the texts, since the files may have changed, or lie on another host."""

    def __init__(self, root: Path, files: dict[str, str]) -> None:
        self._root, self._files = root, files

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        top, *parts = name.split(".")
        if top != _OWN:
            return None
        for relative in ("/".join([*parts, _INIT]), "/".join(parts) + ".py" if parts else ""):
            if relative in self._files:
                file = self._root / relative
                spec = ModuleSpec(name, self, origin=str(file), loader_state=relative)
                spec.has_location = True
                if file.name == _INIT:
                    spec.submodule_search_locations = [str(file.parent)]
                return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        spec = module.__spec__
        assert spec is not None
        code = compile(self._files[spec.loader_state], str(spec.origin), "exec", dont_inherit=True)
        exec(code, vars(module))
