import functools

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageOps

import spiketorch as st
from spiketorch.data.framing import Framing

dataset = functools.cache(st.data.load)
DIGITS = Framing(side=28, extent=20, by_mass=True, stroke=2.7)


def seven(width=22):
    """White on black and off centre. No turn or mirror image of it is like it."""
    image = Image.new("L", (320, 240))
    ImageDraw.Draw(image).line([(170, 40), (280, 40), (210, 200)], 255, width, "curve")
    return image


@pytest.fixture
def prepared(tmp_path):
    def prepare(image, suffix="png", framing=DIGITS, **options):
        image.save(path := tmp_path / f"image.{suffix}", **options)
        return framing.prepare(path).view(28, 28).float()

    return prepare


def likeness(one, other):
    return float(torch.cosine_similarity(one.flatten(), other.flatten(), 0))


def inked(colour):
    image = Image.new("RGBA", (320, 240), colour)
    image.putalpha(seven())
    return image


def photographed():
    light = np.linspace(110, 230, 320) * np.linspace(0.8, 1, 240)[:, None]
    noise = np.random.default_rng(0).normal(0, 4, light.shape)
    page = light * (1 - 0.7 * np.asarray(seven()) / 255) + noise
    page[200:204, 20:24] = 30  # a crumb
    return Image.fromarray(page.astype(np.uint8))


def window():
    image = Image.new("RGBA", (360, 280))
    image.paste(ImageOps.invert(seven()), (20, 20))
    return image


def test_mnists_framing_is_measured_as_published_and_its_digits_stay_as_they_are(prepared):
    framing = Framing.of(dataset().train.inputs)
    assert (framing.side, framing.extent, framing.by_mass) == (28, 20, True)
    assert 2 < framing.stroke < 3.5
    for digit in dataset().test.inputs[:50].view(-1, 28, 28):
        for pixels in (digit, 255 - digit):
            found = prepared(Image.fromarray(pixels.numpy()), framing=framing)
            assert torch.equal(found, digit.float())


def test_a_drawing_gets_the_size_and_the_centre_of_the_training_images(prepared):
    found = prepared(seven())
    rows = (found > 25).any(1).nonzero()
    assert (int(rows.max() - rows.min()) + 1, found.max()) == (20, 255)
    for profile in (found.sum(0), found.sum(1)):
        assert abs(profile @ torch.arange(28.0) / profile.sum() - 14) <= 0.51


def test_solid_objects_are_centred_by_their_box_and_never_thickened(prepared):
    shapes = torch.zeros(10, 28, 28, dtype=torch.uint8)
    shapes[:, :, 7:21] = 60
    for k in range(10):
        shapes[k, : 3 * k + 1, 7:21] = 255
    framing = Framing.of(shapes.flatten(1))
    assert framing == Framing(28, 28, False, 0.0)
    image = Image.new("RGB", (300, 200), "white")
    image.paste("green", (10, 10, 60, 110))
    assert torch.equal(prepared(image, framing=framing), shapes[9].float())


@pytest.mark.parametrize(
    ("draw", "suffix"),
    [
        (lambda: ImageOps.invert(seven()), "jpg"),
        (lambda: ImageOps.invert(seven()).convert("CMYK"), "jpg"),
        (lambda: ImageOps.colorize(seven(), (0, 76, 0), (255, 0, 0)), "webp"),  # equally bright
        (lambda: seven().convert("1"), "bmp"),
        (lambda: seven().convert("P"), "gif"),
        (lambda: seven().resize((2400, 1800)), "png"),
        (lambda: seven().resize((48, 36)), "png"),
        (lambda: seven().crop(seven().getbbox()), "png"),
        (lambda: Image.fromarray(np.asarray(seven()).astype(np.uint16) * 4), "png"),
        (lambda: Image.fromarray(np.asarray(seven()) / np.float32(255)), "tif"),
        (lambda: inked("black"), "png"),
        (lambda: inked("white"), "png"),
        (lambda: inked("grey").convert("LA"), "png"),
        (lambda: ImageOps.invert(seven(width=2)), "png"),
        (photographed, "jpg"),
        (window, "png"),
    ],
)
def test_every_rendering_of_a_drawing_comes_out_alike(draw, suffix, prepared):
    assert likeness(prepared(draw(), suffix), prepared(seven())) > 0.85


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(2, 9))
def test_exif_orientation_is_applied(orientation, suffix, prepared):
    undo = "FLIP_LEFT_RIGHT ROTATE_180 FLIP_TOP_BOTTOM TRANSPOSE ROTATE_90 TRANSVERSE ROTATE_270"
    stored, exif = seven().transpose(Image.Transpose[undo.split()[orientation - 2]]), Image.Exif()
    exif[274] = orientation
    upright = prepared(seven())
    assert likeness(prepared(stored, suffix, exif=exif), upright) > 0.98
    assert likeness(prepared(stored), upright) < 0.7


@pytest.mark.parametrize(
    "image", [Image.new("L", (1, 1)), Image.new("RGB", (90, 90), "red"), Image.new("RGBA", (9, 9))]
)
def test_a_blank_picture_is_refused(image, prepared):
    with pytest.raises(ValueError, match="blank"):
        prepared(image)
