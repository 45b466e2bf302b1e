"""Time whole training steps, and measure their peak memory, against other libraries."""

from collections.abc import Mapping
from functools import partial

import torch
from common import print_table
from layer_measure import interleave, make_parser, peak_mib, set_up, turn
from layer_models import TASKS, Task, sew_resnet_job, training_job
from layer_workload import OURS, Job, disagreement
from peers.lif_layers import EAGER

import spiketorch as st

LIBRARIES = [OURS, *EAGER]
RESNET = "SEW-ResNet-18"

Jobs = Mapping[tuple[str, bool], Job]
"""By library, and by whether channels are last in memory."""


def task_jobs(task: Task, device: torch.device) -> Jobs:
    """Stops unless all compute the same. Gradients are compared where the surrogate is ours."""
    built = body, _, x = task.build()
    layouts = [False, True][: 1 + (x.ndim == 5)]
    jobs = {(k, last): training_job(built, k, device, last) for k in LIBRARIES for last in layouts}
    slope = next(m for m in body.modules() if isinstance(m, st.surrogate.Surrogate))
    ours = jobs[OURS, False]()
    for (library, _), job in list(jobs.items())[1:]:
        compared = 1 + (library == OURS or type(slope).__name__ in EAGER[library].surrogates)
        disagreement(job()[:compared], ours[:compared], library)
    return jobs


def row(label: str, figures: Mapping[tuple[str, bool], float], is_ratio_ours: bool) -> list[str]:
    """Each library's figure in each layout, and how the best of theirs compares with our best."""
    each = {k: [figure for (name, _), figure in figures.items() if name == k] for k in LIBRARIES}
    ratio = min(figure for k in EAGER for figure in each[k]) / min(each[OURS])
    cells = [" / ".join(f"{figure:.1f}" for figure in each[k]) for k in LIBRARIES]
    return [label, *cells, f"{1 / ratio if is_ratio_ours else ratio:.2f}"]


def main() -> None:
    parser = make_parser(__doc__, rounds=7)
    parser.add_argument("--only", choices=["time", "memory"], help="default: both")
    parser.add_argument("--models", nargs="+", choices=[*TASKS, RESNET], default=[*TASKS, RESNET])
    args = set_up(parser)

    times, peaks = [], []
    for label in args.models:
        if label == RESNET:
            keys = [(library, last) for library in (OURS, "SpikingJelly") for last in (False, True)]
            jobs: Jobs = {key: sew_resnet_job(key[0], args.device, key[1]) for key in keys}
        else:
            jobs = task_jobs(TASKS[label], args.device)
        if args.only != "memory":
            turns = {key: partial(turn, job, args.device) for key, job in jobs.items()}
            times.append(row(label, interleave(turns, args.rounds), is_ratio_ours=False))
        if args.only != "time":
            mib = {key: peak_mib(job, args.device) for key, job in jobs.items()}
            peaks.append(row(label, mib, is_ratio_ours=True))
    print("Where there are two figures, the second is with channels last.\n")
    if times:
        print_table(["ms a step", *LIBRARIES, "Best peer / ours"], times)
    if peaks:
        print_table(["Peak MiB", *LIBRARIES, "Ours / best peer"], peaks)


if __name__ == "__main__":
    main()
