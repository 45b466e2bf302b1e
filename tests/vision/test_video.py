import struct

import numpy as np
import pytest
import torch
from PIL import Image

from spiketorch.data import DataError, Video

CLEAR = 127  # the index that the GIFs here make transparent
KEEP, BACKGROUND, PREVIOUS = 1, 2, 3


def write_gif(path, *frames):
    """One row of three pixels, from (left, indices, ms, disposal). Index i is the grey 2·i."""
    palette = bytes(2 * index for index in range(128) for _ in "rgb")
    content = b"GIF89a" + struct.pack("<HHBBB", 3, 1, 0xF6, 0, 0) + palette
    for left, indices, ms, disposal in frames:
        flags = disposal << 2 | (CLEAR in indices)
        content += struct.pack("<BBBBHBB", 0x21, 0xF9, 4, flags, ms // 10, CLEAR, 0)
        content += struct.pack("<BHHHHB", 0x2C, left, 0, len(indices), 1, 0)
        content += bytes([7, len(indices) + 2, 0x80, *indices, 0x81, 0])  # uncompressed
    path.write_bytes(content + b";")
    return path


def rows(video):
    """Each frame's indices; None where it is mid-grey."""
    return [[None if v == 0.5 else round(v * 127.5) for v in f[0].tolist()] for f in video]


def save(path, level, size=(4, 6)):
    Image.fromarray(np.full(size, level, np.uint8)).save(path)


def test_a_gif_keeps_its_pace(tmp_path):
    lasting = enumerate([30, 10, 0, 20])  # 0 stands for 100 ms
    path = write_gif(tmp_path / "a.gif", *((0, [n] * 3, ms, KEEP) for n, ms in lasting))
    assert [row[0] for row in rows(Video(path))] == [0] * 3 + [1] + [2] * 10 + [3] * 2
    assert [row[0] for row in rows(Video(path, 25))] == [0, 2, 2, 2]
    path = write_gif(tmp_path / "b.gif", *((0, [n] * 3, 10, KEEP) for n in range(100)))
    assert [row[0] for row in rows(Video(path, 90))] == [k * 10 // 9 for k in range(90)]


@pytest.mark.parametrize("corner", [0, CLEAR], ids=["opaque start", "transparent start"])
@pytest.mark.parametrize(
    ("disposal", "left_behind"), [(KEEP, [9, 3]), (PREVIOUS, [2, 3]), (BACKGROUND, [None, None])]
)
def test_disposal_and_transparency(tmp_path, corner, disposal, left_behind):
    frames = (0, [corner, 2, 3], 10, KEEP), (1, [9, CLEAR], 10, disposal), (0, [5], 10, KEEP)
    first = None if corner == CLEAR else corner
    expected = [[first, 2, 3], [first, 9, 3], [5, *left_behind]]
    assert rows(Video(write_gif(tmp_path / "a.gif", *frames))) == expected


@pytest.mark.parametrize("name", ["a.png", "a.webp"])
def test_other_animations(tmp_path, name):
    first, second = (Image.new("RGB", (3, 1), (level,) * 3) for level in (20, 40))
    first.save(
        tmp_path / name, save_all=True, append_images=[second], duration=[10, 20], lossless=True
    )
    assert [row[0] for row in rows(Video(tmp_path / name))] == [10, 20, 20]


def test_a_folder_is_read_in_natural_order_again_and_again(tmp_path):
    for name, level in {"f10.png": 40, "f2.png": 20, "F1.BMP": 10, "f03.tif": 30}.items():
        save(tmp_path / name, level)
    for name in ("notes.txt", "._f1.png"):
        (tmp_path / name).write_text("no frame")
    video = Video(tmp_path)
    assert [row[0] for row in rows(video)] == [5, 10, 15, 20]
    assert [chunk.shape for chunk in video.chunks(3)] == [(3, 1, 4, 6), (1, 1, 4, 6)]
    assert torch.equal(torch.cat([*video.chunks(3)])[:, 0], torch.stack([*video]))


def test_frames_are_read_only_when_reached(tmp_path):
    for index in range(3):
        save(tmp_path / f"{index}.png", 0)
    chunks = Video(tmp_path).chunks(2)
    (tmp_path / "2.png").write_text("damaged")
    assert len(next(chunks)) == 2
    with pytest.raises(DataError, match=r"cannot read .*2\.png"):
        next(chunks)
    path = write_gif(tmp_path / "a.gif", *[(0, [1, 2, 3], 10, KEEP)] * 3)
    path.write_bytes(path.read_bytes()[:-5])
    chunks = Video(path).chunks(2)
    assert len(next(chunks)) == 2
    with pytest.raises(DataError, match=r"cannot read .*a\.gif"):
        next(chunks)


def test_frames_of_differing_size_are_refused_at_once_or_resized(tmp_path):
    save(tmp_path / "1.png", 255)
    save(tmp_path / "2.png", 255, size=(5, 6))
    with pytest.raises(DataError, match=r"2\.png has a frame of 5×6 .* 4×6"):
        Video(tmp_path)
    frames = torch.stack([*Video(tmp_path, size=(3, 3))])
    torch.testing.assert_close(frames, torch.ones(2, 3, 3))
    assert frames.max() <= 1


def test_a_photograph_is_turned_upright(tmp_path):
    pixels, exif = np.arange(6, dtype=np.uint8).reshape(2, 3) * 2, Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    video = Video(tmp_path)
    assert video.size == (3, 2)
    assert (next(iter(video)) * 255).round().tolist() == np.rot90(pixels, -1).tolist()


def test_pictures_that_may_be_lost_are_announced(tmp_path):
    frames = [Image.new("L", (3, 1), level) for level in (0, 99)]
    frames[0].save(tmp_path / "pages.tif", save_all=True, append_images=frames[1:])
    with pytest.warns(UserWarning, match="only the first of its pictures"):
        assert len([*Video(tmp_path / "pages.tif")]) == 1
    path = write_gif(tmp_path / "a.gif", *((0, [n] * 3, 10, KEEP) for n in range(2)))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.warns(UserWarning, match="cut short"):
        Video(path)


def test_what_is_no_video_is_refused(tmp_path):
    (tmp_path / "film.mp4").write_bytes(b"\0\0\0\x18ftypmp42")
    for path, message in [("", "no frames"), ("absent", "does not exist"), ("film.mp4", "convert")]:
        with pytest.raises(DataError, match=message):
            Video(tmp_path / path)
    Image.fromarray(np.full((2, 2), 7, np.float32)).save(tmp_path / "bright.tif")
    with pytest.raises(DataError, match="outside 0 to 1"):
        list(Video(tmp_path))
