import io
from contextlib import closing

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from spiketorch import experiment as ex


def test_tensorboard_shows_the_very_file_of_a_figure(tmp_path):
    with ex.Run("demo", ex.RunConfig(out=tmp_path)) as run:
        run.figure("blank", Figure(figsize=(3, 2), dpi=50))
    (image,) = EventAccumulator(str(tmp_path)).Reload().Images("figures/blank")
    assert (image.width, image.height) == (150, 100)
    assert image.encoded_image_string == (tmp_path / "blank.png").read_bytes()


@pytest.mark.parametrize(
    ("pixels", "shown"),
    [
        (np.array([[0, 0.2, 1], [-1, 2, np.nan]]), [[0, 51, 255], [0, 255, 0]]),
        (np.array([[[1, 2, 3], [4, 5, 250]]], np.uint8), [[[1, 2, 3], [4, 5, 250]]]),
    ],
)
def test_tensorboard_shows_an_array(tmp_path, pixels, shown):
    with closing(ex.Board(tmp_path)) as board:
        board.image("picture", pixels, 7)
    (image,) = EventAccumulator(str(tmp_path)).Reload().Images("picture")
    assert (image.step, image.height, image.width) == (7, *pixels.shape[:2])
    assert np.asarray(Image.open(io.BytesIO(image.encoded_image_string))).tolist() == shown


@pytest.mark.parametrize(
    "content", [b"GIF89a" + bytes(30), b"\x89PNG", np.zeros(4), np.zeros((3, 8, 8))]
)
def test_what_is_no_image_is_refused(tmp_path, content):
    with pytest.raises(ValueError, match=r"not a PNG|an image is"):
        ex.Board(tmp_path).image("picture", content, 0)
    assert not list(tmp_path.iterdir())
