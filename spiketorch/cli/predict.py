"""`spiketorch predict`: a run's saved model on a user's images, WAV files or table rows."""

import argparse
import csv
import io
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiketorch.data.atomic import write_atomically
from spiketorch.data.framing import Framing
from spiketorch.data.spectrogram import Spectrogram
from spiketorch.data.tables.cells import read_number
from spiketorch.data.tables.new_rows import read_new_rows
from spiketorch.data.wav import wav_files
from spiketorch.experiment import checkpoint as _checkpoint
from spiketorch.experiment import folder as _folder
from spiketorch.experiment.launching import status_of
from spiketorch.experiment.plain_text import inert
from spiketorch.experiment.saved import Predictor, Saved
from spiketorch.experiment.training import progress, quiet
from spiketorch.sweep.source import Source
from spiketorch_command import recipes

_AT_ONCE = 250
_TABLE_FLAGS = ("header_row", "decimal", "encoding", "sheet")


class _Input(NamedTuple):
    place: tuple[Any, ...]
    """The file, and in a table the row."""
    values: Tensor | None
    """None if it cannot be read."""
    note: str = ""


def main(args: Sequence[str]) -> int:
    options = _parser().parse_intermixed_args(args)
    return status_of(lambda: _predict(options))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "spiketorch predict",
        description="Classify images, WAV files or table rows with the model that a run saved. "
        "Prints CSV, with one row for each image, recording or row.",
    )
    add = parser.add_argument
    add("run", metavar="RUN", type=_path, help="a run's folder, or its checkpoint.pt")
    add("files", metavar="FILE", type=_path, nargs="+", help="files, or folders of them")
    add("--model", metavar="NAME", help="the model to use, if the run has several")
    add("--recipe", metavar="PATH", help="your own recipe's file or folder, whose code is run")
    add("--prepared", metavar="PNG", type=_path, help="draw the images as the model saw them")
    add("--threads", metavar="N", type=int, default=1, help="CPU threads (default: 1)")
    add = parser.add_argument_group("tables").add_argument
    add("--header-row", metavar="N", type=int, help="the header's row, from 1; 0 for none")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", metavar="NAME", help="a text file's encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _predict(options: argparse.Namespace) -> None:
    if options.threads < 1:
        raise ValueError(f"--threads must be positive, got {options.threads}")
    content = _load(options.run)
    classifies = content["classifies"]
    if absent := [path for path in options.files if not path.exists()]:
        raise FileNotFoundError(f"there is no {_shown(absent[0])}")
    if is_table := "table" in classifies:
        inputs = _rows(options, classifies["table"])
    elif "sounds" in classifies:
        inputs = _sounds(options, Spectrogram(**classifies["sounds"]))
    else:
        inputs = _images(options, Framing(**classifies["images"]))

    model = _model(options.model, classifies["models"])
    state = content["state"][model] if model else content["state"]
    saved = Saved(state, classifies["classes"], content["config"], model)
    torch.set_num_threads(options.threads)
    # Whatever a recipe prints must not end up in the CSV.
    with torch.no_grad(), torch.random.fork_rng([]), redirect_stdout(sys.stderr):
        predictor = _predictor(content, saved, options.recipe)
        readable = [item.values for item in inputs if item.values is not None]
        answers = iter(list(_classify(predictor, readable, saved.flags.get("seed", 0))))

    rows = [["file", "row", "class", "note"] if is_table else ["file", "class", "note"]]
    for place, values, note in inputs:
        label = -1 if values is None else next(answers)
        if label < 0 and values is not None:
            note = "; ".join(filter(None, ["the model gave no answer", note]))
        rows.append([*place, saved.classes[label] if label >= 0 else "", note])
    _print(rows)
    if options.prepared and readable:
        _draw(options.prepared, torch.stack(readable))
    if failed := len(inputs) - len(readable):
        raise ValueError(
            f"{failed:,} of {len(inputs):,} inputs cannot be read; the column `note` says why"
        )


def _load(run: Path) -> dict[str, Any]:
    if not run.exists():
        raise FileNotFoundError(f"there is no {run}; give a run's folder first, then the files")
    recipe = None
    if not run.is_dir() or (run / _checkpoint.FILE).exists():
        content = _checkpoint.load_checkpoint(run)
        if content.get("classifies"):
            return content
        recipe = content.get("recipe")
    elif _folder.is_unfinished(run):
        raise ValueError(f"{run} has saved no model yet; repeat its command with --resume")
    elif (run / "study.json").exists():
        raise ValueError(
            f"{run} is a sweep, which saves no model; run the recipe with the sweep's best flags, "
            "and give that run"
        )
    if recipe is None and not (run / _folder.RESULT).exists():
        raise ValueError(f"{run} is not a run; give a run's folder first, then the files")
    which = f"this run of {recipe}" if recipe else "this run"
    raise ValueError(
        f"{run} holds no classifier of images, WAV files or table rows: {which} "
        f"{'trained something else' if recipe else 'saved no model'}. Use a run of compare, "
        "of magic, of speech on WAV files, or of a recipe that classifies images."
    )


def _model(wanted: str | None, models: Sequence[str]) -> str:
    if wanted is None and len(models) > 1:
        print(f"Using {models[0]}; --model also takes {', '.join(models[1:])}.", file=sys.stderr)
    elif wanted is not None and wanted not in models:
        remedy = (
            f"choose from {', '.join(models)}"
            if models
            else "it has only one model, so leave the flag out"
        )
        raise ValueError(f"this run has no --model {wanted}; {remedy}")
    return wanted or next(iter(models), "")


def _predictor(content: Mapping[str, Any], saved: Saved, given: str | None) -> Predictor:
    name = content["recipe"]
    # A checkpoint never names a file to import: opening a stranger's run must run no code.
    if given is not None:
        source = Source.named(given)
    elif name in recipes() and not content.get("own_recipe"):
        source = Source.built_in(name)
    else:
        which = f"a copy of {name}" if name in recipes() else f"{name!r}, not a built-in recipe"
        raise ValueError(f"this run was made by {which}; give its file or folder with --recipe")
    module = source.load()
    if not hasattr(module, "predictor"):
        raise ValueError(f"{source.typed} needs a function `predictor(saved: ex.Saved)`")
    try:
        return module.predictor(saved)
    except (KeyError, RuntimeError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        raise ValueError(
            f"the saved model does not fit {source.typed} ({cause}); use the recipe that "
            f"trained it, in spiketorch {content['versions']['spiketorch']}"
        ) from error


def _classify(predictor: Predictor, inputs: list[Tensor], seed: int) -> Iterator[int]:
    """Each input seeds its own random spikes, so its class does not depend on the others."""
    done, size = 0, 1
    with progress("predicting", len(inputs)) as bar, quiet():
        while batch := inputs[done : done + size]:
            own_seed = zlib.crc32(batch[0].numpy().tobytes(), seed % 2**32)
            before = torch.default_generator.manual_seed(own_seed).get_state()
            yield from predictor(torch.stack(batch)).tolist()
            done += len(batch)
            bar.update(len(batch))
            # A model that draws no random numbers can take many at once.
            size = _AT_ONCE if torch.equal(before, torch.get_rng_state()) else 1


def _rows(options: argparse.Namespace, table: Mapping[str, Any]) -> list[_Input]:
    if options.prepared:
        raise ValueError("--prepared draws images, but this run classifies table rows")
    if folders := [path for path in options.files if path.is_dir()]:
        raise ValueError(f"this run classifies table rows; give files, not the folder {folders[0]}")
    flags = {name: getattr(options, name) for name in _TABLE_FLAGS}
    return [
        _Input((path, row.number), row.features, row.note)
        for path in options.files
        for row in read_new_rows(path, table, **flags)
    ]


def _images(options: argparse.Namespace, framing: Framing) -> list[_Input]:
    _refuse_table_flags(options, "images")
    if options.prepared and options.prepared.exists():
        raise FileExistsError(f"{options.prepared} exists; give --prepared a new file")
    files = [file for given in options.files for file in _image_files(given)]
    return _read_each(files, lambda path: (framing.prepare(path), ""))


def _sounds(options: argparse.Namespace, spectrogram: Spectrogram) -> list[_Input]:
    _refuse_table_flags(options, "WAV files")
    if options.prepared:
        raise ValueError("--prepared draws images, but this run classifies WAV files")
    files: list[Path] = []
    for path in options.files:
        if not (found := wav_files(path) if path.is_dir() else [path]):
            raise ValueError(f"{_shown(path)} holds no WAV file, which is what this run classifies")
        files += found
    return _read_each(files, spectrogram.prepare)


def _refuse_table_flags(options: argparse.Namespace, kind: str) -> None:
    if given := [name for name in _TABLE_FLAGS if getattr(options, name) is not None]:
        flag = given[0].replace("_", "-")
        raise ValueError(f"--{flag} is for tables, but this run classifies {kind}")


def _read_each(files: Sequence[Path], read: Callable[[Path], tuple[Tensor, str]]) -> list[_Input]:
    inputs = []
    for path in files:
        try:
            inputs.append(_Input((path,), *read(path)))
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as nearly any type from the decoders
            inputs.append(_Input((path,), None, getattr(error, "strerror", None) or str(error)))
    return inputs


def _image_files(path: Path) -> list[Path]:
    from PIL import Image

    if not path.is_dir():
        return [path]
    formats = Image.registered_extensions()
    suffixes = {suffix for suffix in formats if formats[suffix] in Image.OPEN} | {".heic"}
    files = [file for file in sorted(path.rglob("*")) if not file.is_dir()]
    images = [f for f in files if f.suffix.lower() in suffixes and not f.name.startswith(".")]
    if not images:
        raise ValueError(f"{_shown(path)} holds no image; put PNG, JPEG or TIFF files in it")
    if others := sorted(set(files) - set(images)):
        skipped = f"{len(others):,} hidden or non-image files, such as {_shown(others[0])}"
        warnings.warn(f"skipped {skipped}", stacklevel=2)
    return images


def _shown(cell: object) -> str:
    """On one line, with an escape for whatever a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(cell))


def _print(rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    for row in rows:
        cells = (cell if read_number(cell) else inert(cell) for cell in map(_shown, row))
        csv.writer(text, lineterminator="\n").writerow(cells)
    encoding = sys.stdout.encoding or "utf-8"  # a terminal may lack a name's letters
    try:
        print(text.getvalue().encode(encoding, "backslashreplace").decode(encoding), end="")
        sys.stdout.flush()
    except OSError as error:
        # Python would flush again as it exits, and complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # as after `| head`
            raise OSError(f"cannot write the predictions: {error.strerror}") from error


def _draw(path: Path, images: Tensor) -> None:
    from PIL import Image
    from torchvision.utils import make_grid

    side, buffer = round(images.shape[1] ** 0.5), io.BytesIO()
    sheet = make_grid(images.view(-1, 1, side, side), nrow=10, pad_value=128)[0]
    Image.fromarray(sheet.numpy()).save(buffer, "PNG")
    write_atomically(path, buffer.getvalue())
