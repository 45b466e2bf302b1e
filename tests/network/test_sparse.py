"""Sparse, sliced, topographic and convolutional projections."""

import copy
import io
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from circuits import F64, forgetful, pulses, random_spikes
from torch.distributions import Normal, Uniform
from torch.nn.functional import conv2d
from torch.testing import assert_close

import spiketorch as st


def joined(sources, targets, **options):
    net = st.Network().double()
    net.add("in", st.Input(), size=sources)
    net.add("out", forgetful(), size=targets)
    return net, net.connect("in", "out", **{"weight": 1.0} | options)


def recurrent(size, connector, pre=slice(None), post=slice(None)):
    net = st.Network()
    cells = net.add("cells", st.LIF(), size=size)
    return net.connect(cells[pre], cells[post], weight=1.0, connector=connector)


def arrivals(net, spikes):
    return net.run(len(spikes), {"in": spikes}, record="out.v")["out.v"]


def delayed_product(spikes, link, targets):
    """What the listed synapses deliver, one synapse at a time."""
    pre, post = link.edges()
    weight = link.weight.expand(len(pre))
    delay = torch.as_tensor(link.delay).round().long().expand(len(pre))
    v = spikes.new_zeros(len(spikes), spikes.shape[1], targets)
    for j, i, w, d in zip(pre, post, weight, delay, strict=True):
        v[d:, :, i] += w * spikes[:-d, :, j]
    return v


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("weight", [0.5, Normal(0.0, 1.0)], ids=["shared", "drawn"])
@pytest.mark.parametrize("delay", [3.0, Uniform(2.0, 9.0)], ids=["uniform", "drawn"])
def test_sparse_delivery_follows_the_edges(backend, weight, delay):
    net, link = joined(30, 45, connector=st.FixedProbability(0.1), weight=weight, delay=delay)
    spikes = random_spikes(40, 2, 30) * torch.rand(40, 2, 30, dtype=F64)
    assert_close(arrivals(net, spikes), delayed_product(spikes, link, 45))


@pytest.mark.full_but("reference")
def test_an_edge_list_keeps_its_order_and_its_repeated_pairs(backend):
    pre, post = [2, 0, 2, 1, 2], [1, 3, 1, 0, 0]
    weight, delay = torch.tensor([1.0, 2, 4, 8, 16]), torch.tensor([1.0, 2, 1, 3, 2])
    net, link = joined(3, 4, connector=st.EdgeList(pre, post), weight=weight, delay=delay)
    assert [side.tolist() for side in link.edges()] == [pre, post]
    assert link.weight.tolist() == weight.tolist()
    expected = [[0, 0, 0, 0], [0, 5, 0, 0], [16, 0, 0, 2], [8, 0, 0, 0]]
    assert arrivals(net, pulses(4, 0, size=3))[:, 0].round().tolist() == expected


@pytest.mark.full_but("reference")
def test_one_spike_arrives_once_on_each_synapse_across_wraps_and_runs(backend):
    net = st.Network(dt=0.1).double()
    net.add("kick", st.Input(), size=1)
    cells = net.add("cells", st.LIF(tau=1e-6, threshold=10.0), size=100)
    net.connect("kick", cells[:1], weight=20.0)
    post = torch.tensor([*range(100), 50])  # neuron 0 reaches itself, and neuron 50 twice
    edges = st.EdgeList(torch.zeros_like(post), post)
    net.connect(cells, cells, connector=edges, weight=1.0, delay=(post + 1) * 0.1)
    with st.carry(net):
        pieces = pulses(400, 176).split(37)
        runs = [net.run(len(x) * 0.1, {"kick": x}, record="cells.v") for x in pieces]
    v = torch.cat([out["cells.v"][:, 0] for out in runs]).round()
    assert v.nonzero().tolist() == [[178 + k, k] for k in range(100)]
    assert v.sum(0).tolist() == [2 if k == 50 else 1 for k in range(100)]


@pytest.mark.full_but("reference")
def test_spikes_in_flight_deliver_the_weight_that_they_find(backend):
    net, link = joined(1, 2, weight=torch.ones(2, 1), delay=torch.tensor([[1.0], [4.0]]))
    with st.carry(net):
        arrivals(net, pulses(3, 0))
        link.weight *= 7
        assert arrivals(net, pulses(3))[:, 0, 1].round().tolist() == [0, 7, 0]


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        scipy.sparse.csr_array,
        scipy.sparse.dok_matrix,
    ],
)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_matrix_is_its_own_connector(convert):
    weight = torch.randn(9, 6, dtype=F64) * (torch.rand(9, 6) < 0.3)
    delay = torch.randint(1, 4, (9, 6)) * (weight != 0)
    net, link = joined(6, 9, weight=convert(weight), delay=convert(delay))
    dense, _ = joined(6, 9, weight=weight, delay=delay.clamp(min=1))
    assert link.synapse_count == weight.count_nonzero()
    spikes = random_spikes(20, 2, 6)
    with st.backend("reference"):
        assert_close(arrivals(net, spikes), arrivals(dense, spikes))


@pytest.mark.full_but("reference")
def test_slices_join_only_their_neurons(backend):
    net = st.Network().double()
    source, target = net.add("in", st.Input(), size=9), net.add("out", forgetful(), size=40)
    weight = torch.randn(30, 4, dtype=F64)
    link = net.connect(source[2:6], target[-30:], weight=weight)
    net.connect(source[:3], target[1:4], weight=2.0, connector=st.OneToOne())
    net.connect(source[7:], target[5:8], weight=3.0, connector=st.EdgeList([1], [2]))
    spikes, expected = random_spikes(12, 2, 9), torch.zeros(40, 9, dtype=F64)
    expected[10:, 2:6], expected[[1, 2, 3], [0, 1, 2]], expected[7, 8] = weight, 2, 3
    assert_close(arrivals(net, spikes)[1:], spikes[:-1] @ expected.T)
    assert link.name == "in[2:6]->out[10:40]"


@pytest.mark.parametrize("p", [0.0, 0.003, 0.4, 1.0])
def test_fixed_probability_is_binomial_and_even(p):
    pre, post = recurrent(900, st.FixedProbability(p), pre=slice(600)).edges()
    assert len(torch.unique(pre * 900 + post)) == len(pre)
    assert abs(len(pre) - 540_000 * p) <= 4 * math.sqrt(540_000 * p * (1 - p))
    for degree, trials in ((pre.bincount(minlength=600), 900), (post.bincount(minlength=900), 600)):
        assert degree.double().var() == pytest.approx(trials * p * (1 - p), rel=0.25)


@pytest.mark.parametrize("degree", [0, 12, 150])
def test_fixed_in_degree_gives_each_target_that_many_different_sources(degree):
    pre, post = recurrent(800, st.FixedInDegree(degree), pre=slice(200)).edges()
    assert (post.bincount(minlength=800) == degree).all()
    assert len(torch.unique(pre * 800 + post)) == len(pre)
    share = degree / 200
    spread = pre.bincount(minlength=200).double().var()
    assert spread == pytest.approx(800 * share * (1 - share), rel=0.35)


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: st.FixedProbability(0.9, **options),
        lambda **options: st.FixedInDegree(20, **options),
        lambda **options: st.FixedInDegree(90, **options),
        lambda **options: st.WithinRadius(st.Grid(10, 10), st.Grid(10, 10), 4.5, p=0.5, **options),
    ],
)
def test_random_connectors_can_spare_self_connections_and_follow_a_generator(make):
    def edges(**options):
        return torch.stack(recurrent(120, make(**options), slice(100), slice(3, 103)).edges())

    assert torch.eq(*edges()).any()
    assert not torch.eq(*edges(self_connections=False)).any()
    first, second = (edges(generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first, second)


def test_a_network_whose_dense_matrix_would_take_a_terabyte_is_built():
    link = recurrent(500_000, st.FixedProbability(1e-6))
    assert link.synapse_count == pytest.approx(250_000, rel=0.02)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize(("pre_step", "offset", "step"), [(1, 0, 1), (1, 2, 3), (2, 1, 3)])
def test_a_kernel_is_a_zero_padded_cross_correlation(backend, pre_step, offset, step):
    pre, post = st.Grid(9, 12, step=pre_step), st.Grid(9, 12, offset=offset, step=step)
    kernel = torch.randn(3, 5, dtype=F64)
    net, _ = joined(pre.size, post.size, connector=st.Kernel(pre, post, (3, 5)), weight=kernel)
    spikes, image = random_spikes(2, 3, pre.size, 0.5), torch.zeros(3, 1, 9, 12, dtype=F64)
    image[:, 0, ::pre_step, ::pre_step] = spikes[0].unflatten(1, pre.shape)
    expected = conv2d(image, kernel[None, None], padding=(1, 2))[..., offset::step, offset::step]
    assert_close(arrivals(net, spikes)[1], expected.flatten(1))


def test_a_kernel_may_differ_by_cell_and_give_delays():
    pre, post = st.Grid(4, 5, cells=2), st.Grid(4, 5, cells=3)
    kernel, delay = torch.randn(3, 2, 3, 3, dtype=F64), torch.randint(1, 3, (3, 3))
    net, _ = joined(40, 60, connector=st.Kernel(pre, post, 3), weight=kernel, delay=delay)
    spikes = torch.cat([random_spikes(1, 2, 40, 0.5), torch.zeros(2, 2, 40)])
    image = spikes[0].view(2, 4, 5, 2).permute(0, 3, 1, 2)
    for steps in (1, 2):
        expected = conv2d(image, kernel * (delay == steps), padding=1).permute(0, 2, 3, 1)
        assert_close(arrivals(net, spikes)[steps], expected.flatten(1))


def test_a_grid_counts_its_sites_by_the_formula():
    assert st.Grid(6, 8, offset=2, step=2).shape == (2, 3)


@pytest.mark.parametrize("p", [1.0, 0.1])
def test_synapses_by_distance_lie_within_the_radius_and_are_binomial(p):
    pre, post = st.Grid(30, 30), st.Grid(30, 30, offset=1, step=2)
    _, link = joined(900, 225, connector=st.WithinRadius(pre, post, 5.0, p=p))
    here = torch.cartesian_prod(*[torch.arange(30)] * 2)
    there = torch.cartesian_prod(*[torch.arange(1, 30, 2)] * 2)
    is_near = (here[:, None] - there).square().sum(2) <= 25
    assert is_near[link.edges()].all()
    pairs = int(is_near.sum())
    assert abs(link.synapse_count - p * pairs) <= 4 * math.sqrt(pairs * p * (1 - p))


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize(("stride", "padding"), [(1, 0), ((2, 3), (1, 2))])
def test_a_convolution_delivers_what_conv2d_computes(backend, stride, padding):
    wiring = st.Convolution((2, 7, 8), 3, (2, 3), stride=stride, padding=padding)
    weight = torch.randn(3, 2, 2, 3, dtype=F64)
    net, link = joined(112, wiring.size, connector=wiring, weight=weight)
    spikes = random_spikes(2, 3, 112, 0.4)
    expected = conv2d(spikes[0].view(3, 2, 7, 8), weight, stride=stride, padding=padding)
    assert expected.shape[1:] == wiring.output_shape
    assert_close(arrivals(net, spikes)[1], expected.flatten(1))
    assert len(link.edges()[0]) == link.synapse_count


def test_gradients_reach_sparse_and_convolutional_weights():
    spikes = random_spikes(2, 1, 16, 0.5)
    filters = torch.nn.Parameter(torch.randn(2, 1, 3, 3, dtype=F64))
    net, _ = joined(16, 8, connector=st.Convolution((1, 4, 4), 2, 3), weight=filters)
    listed = torch.nn.Parameter(torch.ones(3, dtype=F64))
    net.connect("in", "out", connector=st.EdgeList([9, 2, 5], [0, 7, 7]), weight=listed)
    with st.backend("reference"):
        arrivals(net, spikes).sum().backward()
    (expected,) = torch.autograd.grad(conv2d(spikes[0].view(1, 1, 4, 4), filters).sum(), filters)
    assert_close(filters.grad, expected)
    assert_close(listed.grad, spikes[0, 0, [9, 2, 5]])


def test_saved_synapses_load_into_a_network_that_drew_others():
    options = {"weight": Normal(0.0, 1.0), "delay": Uniform(2.0, 9.0)}
    saved, link = joined(30, 45, connector=st.FixedProbability(0.1), **options)
    fresh, other = joined(30, 45, connector=st.FixedProbability(0.3), **options)
    spikes, file = random_spikes(20, 2, 30), io.BytesIO()
    arrivals(fresh, spikes)
    torch.save(saved.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert other.synapse_count == link.synapse_count
    for twin in (fresh, copy.deepcopy(saved)):
        assert torch.equal(arrivals(twin, spikes), arrivals(saved, spikes))


def test_damaged_synapses_are_refused_on_loading_and_before_a_run():
    net, link = joined(30, 45, connector=st.FixedProbability(0.1))
    before, damaged = copy.deepcopy(net.state_dict()), copy.deepcopy(net.state_dict())
    damaged["projections.in->out.connector.targets"][-1] = 45
    with pytest.raises(RuntimeError, match="targets must be from 0 to 44"):
        net.load_state_dict(damaged)
    assert_close(net.state_dict(), before)
    net.run(1.0)
    link.connector.starts[3] = -1
    with pytest.raises(ValueError, match="starts must rise"):
        net.run(1.0)


@pytest.mark.parametrize(
    ("targets", "delay", "message"), [(46, 1.0, "other neurons"), (45, math.nan, "NaN")]
)
def test_a_refused_load_changes_nothing(targets, delay, message):
    options = {"connector": st.FixedProbability(0.2), "weight": Normal(0.0, 1.0)}
    net, saved = joined(30, 45, **options)[0], joined(30, targets, **options)[0].state_dict()
    saved["projections.in->out.delay"].fill_(delay)
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(RuntimeError, match=message):
        net.load_state_dict(saved)
    assert_close(net.state_dict(), before)


@pytest.mark.full_but("reference")
def test_delays_cannot_change_under_spikes_in_flight(backend):
    net, link = joined(1, 2, weight=torch.ones(2, 1), delay=torch.tensor([[2.0], [6.0]]))
    with st.carry(net):
        arrivals(net, pulses(4, 0))
        link.delay = link.delay.flip(0)
        with pytest.raises(ValueError, match="spikes in flight"):
            arrivals(net, pulses(4))


@pytest.mark.full_but("reference")
def test_a_network_built_in_inference_mode_notices_edits(backend):
    with torch.inference_mode():
        net, link = joined(1, 2, weight=torch.ones(2, 1), delay=torch.tensor([[2.0], [3.0]]))
        arrivals(net, pulses(6, 0))
        link.delay[0] = 5.0
        assert arrivals(net, pulses(6, 0))[:, 0].argmax(0).tolist() == [5, 3]


def test_lists_and_odd_arrays_arrive_unharmed():
    assert joined(1, 1, weight=[[0.1]])[1].weight.item() == 0.1
    _, link = joined(3, 3, connector=st.EdgeList(np.arange(3)[::-1], [0, 1, 2]))
    assert link.edges()[0].tolist() == [2, 1, 0]
    _, link = joined(2, 2, weight=scipy.sparse.csr_array(3 * np.eye(2, dtype=np.uint16)))
    assert link.weight.tolist() == [3, 3]


def test_all_but_self_refuses_slices_that_overlap_at_an_offset():
    with pytest.raises(ValueError, match="to themselves"):
        recurrent(10, st.AllButSelf(), slice(5), slice(2, 7))


@pytest.mark.full_but("reference")
def test_a_projection_may_draw_no_synapse_at_all(backend):
    options = {"weight": Normal(0.0, 1.0), "delay": Uniform(2.0, 9.0)}
    net, _ = joined(3, 4, connector=st.FixedProbability(0.0), **options)
    assert not arrivals(net, pulses(12, 0, size=3)).any()


SPARSE_EYE = torch.eye(4, 3).to_sparse()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"connector": st.EdgeList([0, 3], [0, 0])}, "from 0 to 2, but entry 1 is 3"),
        (lambda: {"connector": st.EdgeList([0], [-1])}, "from 0 to 3, but entry 0 is -1"),
        (lambda: {"connector": st.EdgeList([0.5], [1])}, "integers"),
        (lambda: {"connector": st.EdgeList([0, 1], [1])}, "a target for each source"),
        (lambda: {"connector": st.EdgeList([0], [1]), "delay": [-1.0]}, "delay of -1 ms"),
        (lambda: {"connector": st.EdgeList([0], [1]), "weight": torch.ones(2)}, r"must be \[1\]"),
        (lambda: {"connector": st.FixedProbability(1.0), "delay": Normal(-5.0, 1.0)}, "one step"),
        (lambda: {"connector": st.FixedProbability(1.5)}, "from 0 to 1"),
        (lambda: {"connector": st.FixedProbability(math.nan)}, "from 0 to 1"),
        (lambda: {"connector": st.FixedInDegree(4)}, "3 different sources"),
        (lambda: {"connector": st.Kernel(st.Grid(2, 2), st.Grid(2, 2), 3)}, "grid.size"),
        (lambda: {"connector": st.Kernel(st.Grid(1, 3), st.Grid(2, 2), 2)}, "odd"),
        (lambda: {"connector": st.Convolution((1, 1, 3), 1, 1)}, "joins 3 neurons to 3"),
        (lambda: {"delay": scipy.sparse.coo_array(([2, 3], ([0, 0], [1, 1])), (4, 3))}, "twice"),
        (lambda: {"weight": SPARSE_EYE.t()}, r"must be \[4, 3\]"),
        (lambda: {"weight": SPARSE_EYE, "connector": st.Dense()}, "its own connector"),
        (lambda: {"weight": SPARSE_EYE, "delay": torch.ones(4, 3).to_sparse()}, "same entries"),
    ],
)
def test_bad_wiring_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        joined(3, 4, **make())


@pytest.mark.parametrize("span", [slice(5, 5), slice(0, 11), slice(0, 8, 2), 3])
def test_bad_slices_are_refused(span):
    with pytest.raises((ValueError, TypeError), match=r"slice|beyond"):
        st.Network().add("cells", st.LIF(), size=10)[span]


@pytest.mark.parametrize("connector", [st.FixedProbability(0.5), st.FixedInDegree(10**6)])
def test_too_many_synapses_are_refused_with_their_size(connector):
    with pytest.raises(MemoryError, match=r"synapses would take [\d,.]+ GB"):
        recurrent(10**7, connector)
