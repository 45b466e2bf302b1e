import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from spiketorch import data

LEVELS = np.random.default_rng(0).integers(0, 256, (40, 50), dtype=np.uint8)
COLOUR = np.repeat(LEVELS[..., None], 3, axis=2)


def write_deep_png(path, pixels):
    """Pillow cannot write 16-bit colour."""
    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    chunks = [b"IHDR" + header, b"IDAT" + rows, b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def test_every_form_of_one_picture_reads_alike(tmp_path):
    for mode in ("L", "LA", "P", "RGB", "RGBA"):
        Image.fromarray(LEVELS).convert(mode).save(tmp_path / f"{mode}.png")
    Image.fromarray(LEVELS).convert("CMYK").save(tmp_path / "cmyk.tif")
    # Dim 16-bit images, which are all in the low byte.
    Image.fromarray(LEVELS.astype(np.uint16)).save(tmp_path / "deep-grey.png")
    write_deep_png(tmp_path / "deep-colour.png", COLOUR)
    (tmp_path / "below").mkdir()
    tifffile.imwrite(tmp_path / "below/deep.TIF", COLOUR.astype(np.uint16), photometric="rgb")
    tifffile.imwrite(tmp_path / "float.tif", COLOUR.astype(np.float32), photometric="rgb")
    images = data.load_photographs(tmp_path)
    assert len(images) == 10
    for name, image in images.items():
        assert torch.allclose(image / image.max(), torch.tensor(LEVELS / 255.0).float()), name


def test_unusual_tiffs_keep_their_picture(tmp_path):
    deep = 257 * LEVELS.astype(np.uint16)
    planar = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite(tmp_path / "planar.tif", np.stack([deep] * 3), **planar)
    tifffile.imwrite(tmp_path / "wide.tif", LEVELS.astype(np.uint32) << 24)
    tifffile.imwrite(tmp_path / "signed.tif", (LEVELS.astype(int) - 128).astype(np.int8))
    tifffile.imwrite(tmp_path / "inverse.tif", ~deep, photometric="miniswhite")
    Image.fromarray(deep).save(tmp_path / "lzw.tif", compression="tiff_lzw")
    images = data.load_photographs(tmp_path)
    assert len(images) == 5
    for name, image in images.items():
        assert np.corrcoef(image.flatten(), LEVELS.flatten())[0, 1] > 0.9999, name


def test_an_image_whose_kept_middle_is_flat_is_skipped(tmp_path):
    Image.fromarray(np.pad(LEVELS, ((0, 560), (0, 3950)), constant_values=9)).save(
        tmp_path / "a.png"
    )
    with pytest.warns(UserWarning, match="flat"), pytest.raises(data.DataError):
        data.load_photographs(tmp_path)


def test_an_image_with_hardly_any_detail_is_refused_before_training():
    image = torch.zeros(512, 1536)
    image[200:203, 200:203] = 1
    with pytest.raises(data.DataError, match="nearly flat"):
        data.Patches([image])


def test_colours_are_weighted_and_transparency_is_grey(tmp_path):
    pixels = np.zeros((32, 32, 4), dtype=np.uint8)
    pixels[0, :4] = [[255, 0, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255], [255, 255, 255, 0]]
    Image.fromarray(pixels).save(tmp_path / "a.png")
    grey = data.load_photographs(tmp_path)["a.png"][0, :4]
    assert grey.tolist() == pytest.approx([0.2126, 0.7152, 0.0722, 0.5])


@pytest.mark.parametrize(
    ("size", "fitted"), [((8, 4), (32, 64)), ((1536, 1024), (512, 768)), ((5000, 1), (32, 2048))]
)
def test_any_size_gives_patches(tmp_path, size, fitted):
    Image.fromarray(np.resize(LEVELS, size[::-1])).save(tmp_path / "a.png")
    (image,) = data.load_photographs(tmp_path).values()
    assert image.shape == fitted
    assert data.Patches([image]).sample(3).isfinite().all()


def test_unusable_files_are_named_and_skipped(tmp_path):
    Image.fromarray(LEVELS).save(tmp_path / "good.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "good.png").read_bytes()[:200])
    (tmp_path / "empty.tif").touch()
    (tmp_path / "notes.txt").write_text("no image")
    Image.new("L", (40, 40), 7).save(tmp_path / "flat.png")
    tifffile.imwrite(tmp_path / "nan.tif", np.full((40, 40), np.nan, dtype=np.float32))
    with pytest.warns(UserWarning, match="skipped") as caught:
        assert list(data.load_photographs(tmp_path)) == ["good.png"]
    for name in ("cut.png", "empty.tif", "notes.txt", "flat.png", "nan.tif"):
        assert any(name in str(warning.message) for warning in caught)


def test_no_images_is_an_error(tmp_path):
    with pytest.raises(data.DataError, match="holds no usable image"):
        data.load_photographs(tmp_path)
    with pytest.raises(data.DataError, match="is not a folder"):
        data.load_photographs(tmp_path / "absent")


def test_whitening_scales_each_frequency_by_the_filter():
    y, x = torch.meshgrid(torch.arange(40.0), torch.arange(80.0), indexing="ij")
    waves = {0.05: torch.cos(2 * torch.pi * 0.05 * x), 0.4: torch.sin(2 * torch.pi * 0.4 * y)}
    expected = sum(f * np.exp(-((f / 0.4) ** 4)) * wave for f, wave in waves.items())
    white = data.whiten(3 + sum(waves.values()))
    torch.testing.assert_close(white, expected / expected.std(), atol=1e-4, rtol=0)


def test_patches_are_standardised_and_coded_at_the_mean_rate():
    patches = data.Patches(data.load_photographs().values())
    sample = patches.sample(2000)
    assert sample.mean(1).abs().max() < 1e-5
    torch.testing.assert_close(sample.std(1, correction=0), torch.ones(2000))
    on, off = patches.rates(sample).chunk(2, dim=1)
    assert float((on + off).mean() / 2) == pytest.approx(15.25, rel=0.01)
    torch.testing.assert_close(on - off, (patches.gain * sample).clamp(-500, 500))


def test_patches_are_turned_and_flat_ones_passed_over():
    image = torch.zeros(64, 400)
    image[:, 200] = 1
    sample = data.Patches([image]).sample(400).view(-1, 16, 16)
    upright = sample.std(1).amax(1) < 1e-3
    assert 150 < upright.sum() < 250
    assert (sample[~upright].std(2) < 1e-3).all()
    with pytest.raises(data.DataError, match="nearly flat"):
        data.Patches([torch.ones(32, 32)])
