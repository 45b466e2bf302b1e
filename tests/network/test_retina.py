import pytest
import torch
import torch.nn.functional as F

import spiketorch as st
from spiketorch.models import Retina


@pytest.fixture(autouse=True)
def _reference():
    with st.backend("reference"):
        yield


def test_the_scales_tile_the_output():
    retina = Retina(32, 32)
    assert [grid.shape for grid in retina.grids] == [(31, 31), (10, 10), (4, 4)]
    assert retina.slices == (slice(0, 1922), slice(1922, 2122), slice(2122, 2154))


def test_bipolars_pool_each_channel_through_a_gaussian():
    retina = Retina(16, 19, gain=2.0)
    x = torch.zeros(4, 1, 2, 16, 19)
    x[0] = torch.rand(2, 16, 19)
    current = retina.run(4.0, {"events": x.flatten(2)}, record=["events->bipolar.i"])
    found_maps = retina.maps(current["events->bipolar.i"][3, 0])
    for scale, found in zip(retina.scales, found_maps, strict=True):
        line = torch.exp(-((torch.arange(scale.size) - scale.size // 2) ** 2) / 2 / scale.sigma**2)
        kernel = 2.0 * line[:, None] * line / line.sum() ** 2
        full = F.conv2d(x[0, 0, :, None], kernel[None, None], padding="same")[:, 0]
        sites = slice(scale.offset, None, scale.step)
        torch.testing.assert_close(found, full[:, sites, sites])
