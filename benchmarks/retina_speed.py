"""The event camera and the retina on 128 x 128 video at 100 frames a second, on one thread."""

import argparse
import sys
import time
from collections.abc import Callable
from statistics import median

import psutil
import torch
from common import positive, print_table, spread
from torch import Tensor
from torch.nn.functional import interpolate

import spiketorch as st
from spiketorch.models import Retina

SIDE, FRAME_RATE, CHUNK = 128, 100, 10
ALLOWED_GROWTH = 20  # MB; keeping the long video's events would add over 100


def videos() -> dict[str, Callable[[int], Tensor]]:
    """Each gives frame n. The photograph is the bundled cameraman."""
    photograph = st.data.load_photographs()["camera"][None, None]
    scene = interpolate(photograph, (SIDE, SIDE), mode="bilinear", antialias=True)[0, 0].clamp(0, 1)

    def square(frame: int) -> Tensor:
        image, corner = scene.clone(), abs(frame % 224 - 112)
        image[corner : corner + 16, corner : corner + 16] = 1
        return image

    return {
        "A square crosses a still photograph": square,
        "The photograph pans, 1 pixel a frame on each axis": lambda n: scene.roll((n, n), (0, 1)),
        "New uniform noise in each frame": lambda _: torch.rand(SIDE, SIDE),
    }


def play(retina: Retina, video: Callable[[int], Tensor], seconds: int) -> list[list[float]]:
    """For each second: the camera's time, the retina's, events, output spikes and resident MB."""
    camera, process, rows = st.encode.EventCamera(FRAME_RATE), psutil.Process(), []
    with st.backend("cpu"), st.carry(camera), st.carry(retina):
        for second in range(seconds):
            sums = torch.zeros(4, dtype=torch.float64)
            for first in range(second * FRAME_RATE, (second + 1) * FRAME_RATE, CHUNK):
                frames = torch.stack([video(first + k) for k in range(CHUNK)])[:, None]
                start = time.perf_counter()
                events, duration = camera.spike_times(frames)
                middle = time.perf_counter()
                out = retina.run(duration, {"events": events}, record=["relay.events"])
                times = [middle - start, time.perf_counter() - middle]
                sums += torch.tensor([*times, len(events.times), len(out["relay.events"])])
            rows.append([*sums.tolist(), process.memory_info().rss / 1e6])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=positive, default=5, help="of each timed video")
    parser.add_argument("--long", type=positive, default=30, help="seconds of the memory test")
    args = parser.parse_args()

    torch.set_num_threads(1)
    torch.manual_seed(0)
    retina, shown = Retina(SIDE, SIDE), videos()
    still, pan, _ = shown.values()
    play(retina, still, 1)  # compiles
    rows = []
    for name, video in shown.items():
        camera, network, events, spikes, _ = zip(*play(retina, video, args.seconds), strict=True)
        both = [a + b for a, b in zip(camera, network, strict=True)]
        counts = (f"{median(each) / FRAME_RATE:,.0f}" for each in (events, spikes))
        rows.append([name, *counts, f"{median(camera):.3f}", spread(both)])
    header = ["Video", "Events a frame", "Output spikes a frame", "Camera, s", "Both, s"]
    print("Wall time for each second of video\n")
    print_table(header, rows)

    resident = [row[-1] for row in play(retina, pan, args.long)]
    growth = max(resident) - resident[0]
    print(f"Over {args.long} s of the pan, {resident[0]:.0f} MB grew by {growth:.1f} MB.")
    if growth > ALLOWED_GROWTH:
        sys.exit("So something leaks.")


if __name__ == "__main__":
    main()
