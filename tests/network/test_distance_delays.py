import math

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st

PRE, POST = torch.tensor([[0.0, 0], [3, 4], [12, 16]]), torch.tensor([[0.0, 0], [6, 8]])


def test_delays_are_proportional_to_distance_and_clipped():
    exact = st.distance_delays(PRE, POST, noise=0.0)
    assert_close(exact, torch.tensor([[1, 2.5, 10], [5, 2.5, 5]]))
    far = st.distance_delays(PRE + 1e5, POST + 1e5, ms_per_unit=1.0, noise=0.0, shortest=0.0)
    assert_close(far, torch.tensor([[0.0, 5, 10], [10, 5, 10]]))
    assert st.distance_delays([2, 2], [2]).tolist() == [[1, 1]]


def test_noise_is_relative_and_follows_the_seed():
    def draw(seed):
        generator = torch.Generator().manual_seed(seed)
        return st.distance_delays(torch.zeros(10_000), [2, 5], ms_per_unit=1.0, generator=generator)

    assert draw(1).mean(1).tolist() == pytest.approx([2, 5], rel=0.005)
    assert draw(1).std(1).tolist() == pytest.approx([0.2, 0.5], rel=0.03)
    assert torch.equal(draw(1), draw(1))
    assert not torch.equal(draw(1), draw(2))


def test_a_sparse_projections_spikes_arrive_after_their_own_delays():
    net = st.Network(dt=0.5)
    net.add("in", st.Input(), size=3)
    net.add("out", st.SRM0(threshold=9.0), size=2)
    link = net.connect("in", "out", weight=1.0, connector=st.EdgeList([2, 1], [0, 1]))
    link.delay = st.distance_delays(PRE, POST, noise=0.0, edges=link.edges())
    with st.backend("reference"):
        v = net.run(12.0, {"in": st.SpikeTimes([0.0] * 3, [0, 1, 2])}, record=["out.v"])["out.v"]
    assert v[:, 0].argmax(0).tolist() == [20, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pre": torch.zeros(3)}, "in 1 dimensions and post in 2"),
        ({"pre": torch.zeros(3, 2, 2)}, "must be positions"),
        ({"post": POST * math.nan}, "NaN or infinity"),
        ({"noise": -0.1}, "noise must be"),
        ({"ms_per_unit": math.inf}, "ms_per_unit must be"),
        ({"shortest": 11.0}, "is above longest"),
        ({"edges": ([0], [2])}, "targets in edges must be from 0 to 1"),
        ({"edges": ([0, 1], [0])}, "equally many"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        st.distance_delays(**{"pre": PRE, "post": POST} | options)
