"""`spiketorch copy`: a built-in recipe for the user to change."""

import argparse
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from spiketorch.data.atomic import writing
from spiketorch.experiment.launching import status_of
from spiketorch.experiment.plain_text import as_typed
from spiketorch.sweep.source import Source, UnknownRecipeError, python_files
from spiketorch_command import recipes


def main(args: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        "spiketorch copy",
        description="Copy a recipe's file or folder into DIR, where you can change it and run it.",
    )
    parser.add_argument("recipe", metavar="RECIPE", help="a name from `spiketorch --help`")
    parser.add_argument("folder", metavar="DIR", type=Path, help="created if it does not exist")
    options = parser.parse_args(args)
    return status_of(lambda: _copy(options.recipe, options.folder.expanduser()))


def _copy(word: str, folder: Path) -> None:
    name = word.replace("_", "-")
    if name not in recipes():
        raise UnknownRecipeError(word)
    original = recipes()[name]
    copy = folder / original.name
    if os.path.lexists(copy):
        raise FileExistsError(f"{copy} exists, and was left as it is; give another folder")
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file; give the folder to copy the recipe into")
    files = python_files(original) if original.is_dir() else {"": original}
    with writing(copy):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".copy-", dir=folder) as scratch:
            draft = Path(scratch, original.name)
            for relative, file in files.items():
                (draft / relative).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, draft / relative)
            draft.rename(copy)

    # A bare folder name would mean the built-in recipe.
    path = as_typed(os.path.join(".", copy) if copy == Path(copy.name) else copy)
    print(f"Copied {name} to {copy}.")
    if original.is_dir():
        print(f"The experiment is the function `main` in {copy / '__init__.py'}.")
    if others := _other_recipes(Source.of_path(copy), name):
        print(
            f"It still takes these from the installed recipes: {', '.join(others)}.\n"
            "To change one, copy it into the same folder, and import it from there instead."
        )
    print(f"To run it:          spiketorch {path}")
    print(f"To list its flags:  spiketorch {path} --help")


def _other_recipes(source: Source, own: str) -> list[str]:
    text = "\n".join((source.files or {}).values())
    imports = " ".join(re.findall(r"^from spiketorch\.recipes\b(.*)", text, re.MULTILINE))
    words = {word.replace("_", "-") for word in re.findall(r"\w+", imports)}
    return [name for name in recipes() if name in words and name != own]
