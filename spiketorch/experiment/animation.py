"""Animated GIFs."""

import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image


def encode_gif(frames: "Iterable[np.ndarray | Figure]", frame_ms: float) -> bytes:
    """A looping GIF. Each frame is drawn as it comes, so one figure may be changed and reused."""
    images = [_image(frame) for frame in frames]
    sizes = {image.size for image in images}
    if len(sizes) != 1:
        raise ValueError(f"an animation needs frames, all of one size; got sizes {sorted(sizes)}")
    buffer = io.BytesIO()
    images[0].save(
        buffer, "GIF", save_all=True, append_images=images[1:], duration=frame_ms, loop=0
    )
    return buffer.getvalue()


def _image(frame: "np.ndarray | Figure") -> "Image":
    from PIL import Image

    if not isinstance(frame, np.ndarray):
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        canvas = FigureCanvasAgg(frame)
        canvas.draw()
        frame = np.asarray(canvas.buffer_rgba())[..., :3]
    if frame.dtype != np.uint8 or frame.shape[2:] != (3,):
        raise ValueError(
            f"a frame must be a figure or bytes [height, width, 3], not {frame.dtype} "
            f"{list(frame.shape)}"
        )
    return Image.fromarray(frame).quantize(method=Image.Quantize.MAXCOVERAGE)
