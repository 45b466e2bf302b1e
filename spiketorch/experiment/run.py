"""One run of a recipe and the files that it leaves."""

import io
import json
import platform
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch.data import Recordings, Splits, Table
from spiketorch.data.atomic import write_atomically, writing
from spiketorch.experiment import checkpoint, plots, ranks, resume, saved
from spiketorch.experiment import folder as _folder
from spiketorch.experiment.animation import encode_gif
from spiketorch.experiment.board import Board
from spiketorch.experiment.config import RunConfig
from spiketorch.experiment.metrics import confusion
from spiketorch.experiment.plain_text import as_typed
from spiketorch.experiment.results import Check, Outcome
from spiketorch.experiment.stages import RunBoard, Stage, warn_of_dead
from spiketorch.experiment.summary import checks_table, metrics_table, stages_table
from spiketorch_command import recipes_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1


class Run:
    """A context that applies the config's seed, threads and backend, and owns the run's folder.

    The folder must be new or empty, so no result is ever overwritten. With `config.resume` it may
    hold an unfinished run with the same flags, whose `checkpointed` loops then continue. In a run
    of several models, the methods' argument `model` names a subfolder, which TensorBoard shows as
    a run of its own.

    Args:
        recipe: the name that the run's files and default folder carry.
        config: the flags, which are stored with the results.
        distributed: allow `torchrun` to start several processes, and connect them. Only the
            first (`rank() == 0`) has the folder, so the others must save nothing.
    """

    folder: Path

    def __init__(self, recipe: str, config: RunConfig, *, distributed: bool = False) -> None:
        if ranks.world_size() > 1 and not distributed:
            raise ValueError(f"{recipe} runs in one process; start it without torchrun")
        self._recipe, self._config = recipe, config
        self._settings = json.loads(json.dumps(asdict(config), default=str))
        self._boards: dict[str, RunBoard] = {}
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        config = self._config
        with ExitStack() as stack:
            stack.enter_context(st.backend(config.backend))
            if config.threads is not None:
                stack.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(config.threads)
            torch.manual_seed(config.seed)
            folder = None
            if ranks.rank() == 0:
                wanted = {"format": FORMAT, "recipe": self._recipe, "config": self._settings}
                self.folder = folder = stack.enter_context(_folder.held(config, wanted))
            if ranks.world_size() > 1:
                stack.enter_context(ranks.process_group(torch.device(config.device)))
            self._progress = resume.Progress(folder, config.checkpoint_every)
            stack.enter_context(resume.saving_to(self._progress))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stack.close()
        resumable = ranks.rank() == 0 and _folder.is_unfinished(self.folder)
        if resumable and isinstance(error, KeyboardInterrupt | OSError):
            out = as_typed(self.folder)
            error.add_note(f"To continue, repeat the command with --resume --out {out}")

    def board(self, model: str = "") -> Board:
        """The TensorBoard writer of the run, or of one of its models."""
        if model not in self._boards:
            writes = self._config.tensorboard and ranks.rank() == 0
            self._boards[model] = RunBoard(self.folder / model if writes else None)
            self._stack.callback(self._boards[model].close)
        return self._boards[model]

    def figure(self, name: str, figure: "Figure", model: str = "") -> None:
        """Save `figure` as `name`.png and show it in TensorBoard."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        buffer = io.BytesIO()
        FigureCanvasAgg(figure).print_png(buffer)
        with writing(self.folder / model):
            (self.folder / model).mkdir(exist_ok=True)
        write_atomically(self.folder / model / f"{name}.png", buffer.getvalue())
        self.board(model).image(f"figures/{name}", buffer.getvalue(), 0)

    def animation(
        self, name: str, frames: "Iterable[np.ndarray | Figure]", frame_ms: float = 100.0
    ) -> None:
        """Save `frames`, figures or bytes [height, width, 3], as the looping `name`.gif."""
        write_atomically(self.folder / f"{name}.gif", encode_gif(frames, frame_ms))

    def report_stages(self, counts: Mapping[str, Tensor], duration: float, model: str = "") -> None:
        """Record how much each layer or population fires, for `finish` to print and store.

        A stage whose neurons together fire less than half a spike per sample is marked as dead,
        with a warning. `draw` and `log_spikes` record the stages that they see by themselves.

        Args:
            counts: the spikes [samples, neurons] of each layer, population or map.
            duration: the length of one sample, in ms.
        """
        self.board(model)
        self._boards[model].stages |= {k: Stage.of(k, v, duration) for k, v in counts.items()}
        self._warn_of_dead(model)

    def _stages(self, *models: str) -> dict[str, Stage]:
        return {
            f"{model}/{name}" if model else name: stage
            for model in models
            for name, stage in self._boards[model].stages.items()
        }

    def _warn_of_dead(self, *models: str) -> None:
        new = {k: v for k, v in self._stages(*models).items() if v.dead and k not in self._warned}
        self._warned |= new.keys()
        warn_of_dead(new)

    def draw(self, outcome: Outcome, data: Splits, model: str = "") -> None:
        """Save a classifier's figures, and log its final numbers."""
        metrics = outcome.metrics
        numbers = {f"result/{k}": v for k, v in metrics.items() if isinstance(v, float)}
        numbers.pop("result/utilisation_threshold", None)  # a setting, not a result
        self.board(model).scalars(numbers, metrics["train_samples"])
        matrix = confusion(outcome.predictions, data.test.labels, len(data.classes))
        self.figure("confusion", plots.confusion(matrix, data.classes), model)
        self.figure("weights", plots.fields(outcome.fields), model)
        history = plots.weights_over_training(metrics["weights_over_training"])
        self.figure("weights-over-training", history, model)
        if outcome.rasters:
            self.figure("raster", plots.raster(outcome.rasters, outcome.dt), model)
        for name, spikes in outcome.rasters.items():
            counts = outcome.counts.get(name, (spikes != 0).sum(0).view(1, -1))
            self._boards[model].stages[name] = Stage.of(name, counts, len(spikes) * outcome.dt)

    def checkpoint(
        self,
        state: Mapping[str, Any],
        *,
        classifies: Splits | Table | Recordings | None = None,
        models: Sequence[str] = (),
    ) -> None:
        """Save `state`, which holds only tensors and plain values, with the run's config.

        Args:
            classifies: the images, table or recordings that the model learned. With this, and a
                function `predictor` in the recipe, `spiketorch predict` can use the run.
            models: if `state` holds several classifiers, their keys. `spiketorch predict` uses
                the first unless `--model` names another.
        """
        described = None if classifies is None else saved.describe(classifies, models)
        content = {**self._header(), "state": dict(state), "classifies": described}
        caller = Path(sys._getframe(1).f_code.co_filename).resolve()
        if not caller.is_relative_to(recipes_folder().resolve()):
            # A changed copy keeps its recipe's name, but must not predict with the built-in code.
            content["own_recipe"] = True
        checkpoint.write_archive(self.folder / checkpoint.FILE, checkpoint.FORMAT, content)

    def finish(
        self, metrics: Mapping[str, Any], *, backend: str, checks: Sequence[Check] = ()
    ) -> dict[str, Any]:
        """Print the results, write `result.json`, and return its content.

        Args:
            metrics: numbers by name, or for several models one such dict for each.
            backend: the backend that ran, or "torch" if nothing spiked.
            checks: printed and stored with the metrics.
        """
        nested = all(isinstance(value, Mapping) for value in metrics.values())
        print(f"\n{metrics_table(metrics if nested else {self._recipe: metrics})}\n")
        if stages := self._stages(*self._boards):
            print(f"{stages_table(stages)}\n")
            self._warn_of_dead(*self._boards)
        if checks:
            print(f"{checks_table(checks)}\n")
        result = {
            "format": FORMAT,
            **self._header(),
            "seed": self._config.seed,
            "backend": backend,
            "metrics": dict(metrics),
            "checks": [asdict(check) for check in checks],
        }
        if stages:
            result["stages"] = {name: asdict(stage) for name, stage in stages.items()}
        _folder.write_json(self.folder / _folder.RESULT, result)
        self._progress.discard()
        print(f"Results and figures: {self.folder}")
        if self._config.tensorboard:
            print(f"To browse them: tensorboard --logdir {as_typed(self.folder)}")
        return result

    def _header(self) -> dict[str, Any]:
        versions = {"spiketorch": st.__version__, "python": platform.python_version()}
        versions |= {"torch": str(torch.__version__), "numpy": np.__version__}
        versions["numba"] = version("numba")  # without importing it
        return {"recipe": self._recipe, "config": self._settings, "versions": versions}
