import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

from spiketorch import experiment as ex


def test_arrays_and_a_reused_figure_become_frames(tmp_path):
    def frames():
        yield np.full((8, 16, 3), (10, 200, 30), np.uint8)
        figure = Figure(figsize=(2, 1), dpi=8)
        for colour in ("red", "blue"):
            figure.set_facecolor(colour)
            yield figure

    with ex.Run("film", ex.RunConfig(out=tmp_path, tensorboard=False)) as run:
        run.animation("film", frames(), frame_ms=50)
        for bad in ([], [np.zeros((n, 2, 3), np.uint8) for n in (1, 2)], [np.zeros((2, 2))]):
            with pytest.raises(ValueError, match="frame"):
                run.animation("bad", bad)
    assert not (tmp_path / "bad.gif").exists()
    with Image.open(tmp_path / "film.gif") as gif:
        seen = [
            (frame.convert("RGB").getpixel((4, 4)), frame.info["duration"])
            for frame in ImageSequence.Iterator(gif)
        ]
    assert seen == [((10, 200, 30), 50), ((255, 0, 0), 50), ((0, 0, 255), 50)]
