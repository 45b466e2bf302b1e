import copy
import pickle

import pytest
import torch
from torch.nn.functional import interpolate
from torch.testing import assert_close

import spiketorch as st
from spiketorch.encode import RankOrder, RankOrderCamera

FINE = [(-1, 3, 0.8, 6.7, 1, 1), (1, 11, 1.04, 6.7, 1, 1)]
TABLE = {
    "small": [*FINE, (-1, 21, 2.1, 4.8, 3, 5), (1, 45, 3.3, 4.8, 3, 5)],
    "large": [*FINE, (-1, 61, 8, 4.8, 3, 5), (1, 243, 10.4, 4.8, 3, 5)],
}


def placed_kernels(kernels, height, width):
    """Every cell's whole kernel on a plane with a margin, and that margin."""
    margin, placed = TABLE[kernels][-1][1] // 2, []
    for sign, side, sigma, ratio, down, across in TABLE[kernels]:
        offsets = torch.arange(side, dtype=torch.float64) - side // 2
        squared = offsets[:, None] ** 2 + offsets**2
        centre, surround = (torch.exp(-squared / (2 * s**2)) for s in (sigma, sigma * ratio))
        kernel = sign * (centre / centre.sum() - surround / surround.sum())
        for y in range(0, height, down):
            for x in range(0, width, across):
                plane = torch.zeros(height + 2 * margin, width + 2 * margin, dtype=torch.float64)
                top, left = margin + y - side // 2, margin + x - side // 2
                plane[top : top + side, left : left + side] = kernel / kernel.norm()
                placed.append(plane)
    return torch.stack(placed), margin


@pytest.mark.parametrize(("kernels", "size"), [("small", (8, 17)), ("large", (4, 6))])
def test_it_equals_matching_pursuit_on_the_pixels(kernels, size):
    image = torch.rand(size, dtype=torch.float64) + torch.linspace(0, 3, size[1])
    placed, margin = placed_kernels(kernels, *size)
    start = torch.nn.functional.pad(image - image.mean(), [margin] * 4)
    coder = RankOrder(size, budget=0.3, kernels=kernels)
    residual, cells, values = start, [], []
    for _ in range(coder.spikes):
        responses = placed.flatten(1) @ residual.flatten()
        responses[cells] = -torch.inf
        cells.append(int(responses.argmax()))
        values.append(responses.max())
        residual = residual - values[-1] * placed[cells[-1]]
    code = coder.encode(image)
    assert coder.cells == len(placed)
    assert code.cells.tolist() == cells
    assert_close(code.values, torch.stack(values))
    assert_close(coder.decode(*code), (start - residual)[margin:-margin, margin:-margin])
    plain = RankOrder(size, budget=0.3, kernels=kernels, correct=False).encode(image)
    best = (placed.flatten(1) @ start.flatten()).topk(coder.spikes)
    assert plain.cells.tolist() == best.indices.tolist()


@pytest.fixture(scope="module")
def photographs():
    images = torch.stack([*st.data.load_photographs().values()])
    return interpolate(images[None], (64, 64), mode="bilinear", antialias=True)[0]


def centred(images):
    return (images - images.mean((-2, -1), keepdim=True)).flatten(-2)


def test_photographs_improve_with_the_budget_and_the_correction(photographs):
    coder = RankOrder((64, 64), budget=0.3)
    cells, values = coder.encode(photographs)
    decoded = torch.stack([coder.decode(cells[:, :n], values[:, :n]) for n in (88, 438, 876, 2629)])
    correlation = torch.cosine_similarity(centred(decoded), centred(photographs), -1)
    assert (correlation.diff(dim=0) > 0).all()
    assert correlation[2].mean() >= 0.85
    plain = coder.decode(*RankOrder((64, 64), budget=0.1, correct=False).encode(photographs))
    errors = [(d.flatten(1) - centred(photographs)).norm(dim=1) for d in (decoded[2], plain)]
    assert (errors[1] >= 2 * errors[0]).all()
    by_order = coder.decode(cells[0, :876], values[1, :876])  # the astronaut's table
    assert torch.cosine_similarity(centred(by_order), centred(photographs[0]), 0) > 0.85


def test_a_still_image_sharpens_in_every_frame(photographs):
    camera = RankOrderCamera((64, 64), retention=1)
    seen = camera.coder.decode(*camera.encode(photographs[:2].expand(5, -1, -1, -1))).cumsum(0)
    assert ((seen.flatten(2) - centred(photographs[:2])).norm(dim=2).diff(dim=0) < 0).all()


def test_a_flat_image_is_silent_and_no_cell_fires_twice():
    coder = RankOrder((9, 7), budget=1)
    images = torch.stack([torch.full((9, 7), 0.3), torch.rand(9, 7)])
    cells, values = coder.encode(images)
    assert (cells[0] == -1).all()
    assert not coder.decode(cells, torch.ones(coder.spikes))[0].any()
    assert torch.equal(cells >= 0, values > 0)
    assert coder(images)[:, 1].sum(0).max() == 1
    assert coder(images).sum() == (cells >= 0).sum() > 0


def test_the_raster_keeps_the_order():
    coder, images = RankOrder((8, 8), duration=7, dt=0.5, budget=0.1), torch.rand(3, 8, 8)
    assert coder.spikes == 14
    assert torch.equal(coder(images).argmax(2).T, coder.encode(images).cells)
    assert torch.equal(coder(images[1]), coder(images)[:, 1])
    assert coder(images[:0]).shape == (14, 0, coder.cells)
    assert coder(images.half()).dtype == torch.float16


def test_the_camera_codes_what_its_reference_lacks():
    camera = RankOrderCamera((8, 9), 90, budget=0.2, retention=0.9)
    frames = torch.rand(6, 2, 8, 9, dtype=torch.float64)
    whole, reference, parts = camera(frames), torch.zeros(2, 8, 9), []
    with st.carry(camera):
        assert len(camera(frames[:0])) == 0
        for frame in frames:
            lacking = frame - frame.mean((1, 2), keepdim=True) - reference
            code = camera.coder._choose(lacking)
            reference = 0.9 * reference + camera.coder.decode(*code)
            parts.append(camera(frame[None]))
            assert_close(camera.reference(), reference)
            assert (parts[-1].argmax(0).gather(1, code.cells).diff() >= 0).all()
            assert (parts[-1].sum(0).gather(1, code.cells) == 1).all()
    assert len(whole) == 67
    assert torch.equal(torch.cat(parts), whole)
    for same in (copy.deepcopy(camera), pickle.loads(pickle.dumps(camera))):
        assert torch.equal(same(frames), whole)
    spikes, duration = camera.spike_times(frames)
    assert (duration, len(spikes.times)) == (67, whole.sum())
    assert whole[spikes.times.long(), spikes.samples, spikes.neurons].all()
    with pytest.raises(RuntimeError, match=r"st\.carry"):
        camera.reference()


def test_bad_input_is_refused():
    coder = RankOrder((4, 4))
    for call, message in [
        (lambda: coder(torch.rand(4, 5)), "4×4, but got"),
        (lambda: coder(torch.full((4, 4), torch.nan)), "NaN"),
        (lambda: RankOrderCamera((4, 4))(torch.rand(1, 1, 5, 4)), "4×4, but got"),
        (lambda: coder.decode(torch.tensor([coder.cells]), torch.ones(1)), "cells must be from"),
        (lambda: coder.decode(torch.tensor([[0, 1]]), torch.ones(3)), "or a table"),
        (lambda: RankOrder((4, 4), budget=5), "share"),
        (lambda: RankOrder((4, 4), kernels="huge"), "small"),
        (lambda: RankOrder(4), "height, width"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
