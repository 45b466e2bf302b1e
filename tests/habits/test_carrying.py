"""Carried state belongs to the block that made it."""

import asyncio
import contextvars
import copy
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from habits import SIZE, drive, network, spikes
from torch import nn
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.filterwarnings("error:.*two places")

MODELS = {
    "neuron": st.LI,
    "delay": lambda: st.Delay(3.0),
    "encoder": lambda: st.encode.Delta(0.3),
    "network": lambda: network(st.LI(), delay=2.0)[0],
}
each_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
STREAMS = drive(30), drive(31)[:30]


def stream(model, x):
    with st.carry(model):
        for part in x.split(5):
            yield model(part)


@each_model
def test_threads_in_lockstep_each_get_their_own_result(make):
    model, turn = make(), threading.Barrier(2, timeout=60)

    def work(x):
        return torch.cat([y for y in stream(model, x) if turn.wait() >= 0])

    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(work, STREAMS)), [model(x) for x in STREAMS])


@each_model
def test_generators_that_take_turns_each_get_their_own_result(make):
    model = make()
    pairs = list(zip(*(stream(model, x) for x in STREAMS), strict=True))
    assert_close(list(map(torch.cat, zip(*pairs, strict=True))), [model(x) for x in STREAMS])
    assert model._slot is None


def test_generators_take_turns_on_a_compiled_layer():
    torch.compiler.reset()
    model = torch.compile(st.LI(), backend="eager")
    pairs = list(zip(*(stream(model, x) for x in STREAMS), strict=True))
    assert_close(list(map(torch.cat, zip(*pairs, strict=True))), [model(x) for x in STREAMS])


def test_tasks_each_get_their_own_result_and_lend_it_to_a_worker():
    model = st.LI()

    async def serve(x):
        with st.carry(model):
            return torch.cat([await asyncio.to_thread(model, part) for part in x.split(5)])

    async def both():
        return await asyncio.gather(*map(serve, STREAMS))

    assert_close(asyncio.run(both()), [model(x) for x in STREAMS])


def test_a_thread_with_no_block_starts_from_rest_and_is_told():
    model, x = st.LI(), drive()
    whole = model(x)
    with st.carry(model), ThreadPoolExecutor(1) as pool:
        model(x[:10])
        with pytest.warns(RuntimeWarning, match="starts from rest"):
            assert_close(pool.submit(model, x).result(), whole)
        lent = pool.submit(contextvars.copy_context().run, model, x[10:])
        assert_close(lent.result(), whole[10:])


def test_an_inner_block_rules_even_from_a_context_manager():
    @contextmanager
    def afresh(model):
        with st.carry(model):
            yield

    model, x = st.LI(), drive()
    whole = model(x)
    with st.carry(model):
        model(x[:10])
        with afresh(model):
            assert_close(model(x), whole)
        assert_close(model(x[10:]), whole[10:])


def test_threads_that_learn_on_one_network_lose_no_update():
    def trained(pool):
        weight = nn.Parameter(torch.full((SIZE, SIZE), 0.5, dtype=torch.float64))
        rule = st.VogelsSTDP(lr=1e-5)  # With silent targets, each arrival adds the same.
        net, _ = network(st.LIF(threshold=1e9), weight=weight, rule=rule)
        list(pool.map(net, [spikes(2000)] * 16))
        return weight

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(4) as many:
        assert_close(trained(many), trained(one))


class Model(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(SIZE, SIZE) for _ in range(2)).double()
        self.cell, self.body = st.LI(), body

    def forward(self, x):
        return self.body(self, x)


def residual(m, x):
    return m.cell(m.layers[1](m.cell(m.layers[0](x))) + x)


def stack(m, x):
    for layer in m.layers:
        x = m.cell(layer(x))
    return x


def residual_in_a_loop(m, x):
    return torch.cat([residual(m, step) for step in x.split(1)])


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("body", [residual, stack, residual_in_a_loop])
def test_a_neuron_in_two_places_is_named(body, steps):
    model = Model(body)
    model(drive(steps))
    with st.carry(model), pytest.warns(RuntimeWarning, match="two places of Model"):
        model(drive(steps))


def loop(m, x):
    return torch.cat([m.cell(step) for step in x.split(1)])


def chunks(m, x):
    return torch.cat([m.cell(x[start : start + 2]) for start in range(0, len(x), 2)])


def first_step_apart(m, x):
    out = [m.cell(x[:1])]
    for step in x[1:]:
        out.append(m.cell(step[None]))
    return torch.cat(out)


def alternating(m, x):
    out = []
    for t, step in enumerate(x.split(1)):
        if t % 2:
            out.append(m.cell(step))
        else:
            out.append(m.cell(step + 0))
    return torch.cat(out)


@pytest.mark.parametrize(
    ("body", "x"),
    [
        (lambda m, x: torch.cat([m.cell(x) for _ in range(3)]), drive(4)),
        (lambda m, x: torch.cat([m.cell(x.expand(4, 4, -1)) for _ in range(3)]), drive(4)[:, 0]),
    ],
)
def test_a_stimulus_that_is_shown_again_is_silent_and_right(body, x):
    model = Model(body)
    with st.carry(model):
        found = model(x)
    assert_close(found, model.cell(x.repeat(3, 1, 1) if x.ndim == 3 else x.expand(12, 4, -1)))


def test_two_places_are_named_when_the_input_comes_in_a_dict():
    model = Model(lambda m, batch: residual(m, batch["x"]))
    with st.carry(model), pytest.warns(RuntimeWarning, match="two places of Model"):
        model({"x": drive(5)})


def test_a_suspended_generator_keeps_its_state_from_its_caller():
    cell, x = st.LI(), drive(12)
    wanted = cell(x)

    def stream():
        with st.carry(cell):
            yield from map(cell, x.split(4))

    parts = stream()
    theirs = [next(parts)]
    with pytest.warns(RuntimeWarning, match="generator carries"):
        assert_close(cell(x), wanted)
    with st.carry(cell):
        ours = [cell(x[:5])]
        theirs += parts
        ours.append(cell(x[5:]))
    assert_close((torch.cat(theirs), torch.cat(ours)), (wanted, wanted))


def test_a_generator_may_open_a_block_for_its_caller_as_a_fixture_does():
    cell, x = st.LI(), drive(12)

    def fixture():
        with st.carry(cell):
            yield

    for _ in fixture():
        found = torch.cat([cell(part) for part in x.split(4)])
    assert_close(found, cell(x))


def test_a_layer_that_joins_a_carried_model_is_carried():
    model, x = nn.Sequential(st.LIF()), drive(12)
    with st.carry(model) as state:
        model[0] = st.LI()
        found = torch.cat([model(part) for part in x.split(4)])
        assert_close(state.state_dict()["modules"]["0"]["v"], found[-1])
    assert_close(found, model(x))


@pytest.mark.parametrize("steps", [1, 2, 6])
@pytest.mark.parametrize("body", [loop, chunks, first_step_apart, alternating])
def test_a_time_loop_over_one_neuron_is_silent_and_right(body, steps):
    model, x = Model(body), drive(12)
    with st.carry(model):
        found = torch.cat([model(part) for part in x.split(steps)])
    assert_close(found, model.cell(x))


@pytest.mark.parametrize("method", ["on_pre", "on_post"])
def test_an_interrupted_step_is_undone_on_the_reference(method, monkeypatch):
    cell = st.HomeostaticLIF(refractory=2.0)
    net, _ = network(cell, rule=st.PairSTDP(), synapse=st.Jump(), delay=2.0)
    twin, x, original = copy.deepcopy(net), spikes(), getattr(st.PairSTDP, method)
    calls = iter(range(12))

    def interrupted(self, state):
        if torch.is_tensor(state.w) and next(calls, None) is None:
            raise KeyboardInterrupt
        return original(self, state)

    with st.backend("reference"), st.carry(net) as state:
        with monkeypatch.context() as patch:
            patch.setattr(st.PairSTDP, method, interrupted)
            with pytest.raises(KeyboardInterrupt):
                net(x)
        done = int(state.state_dict()["modules"][""]["step"])
        assert 0 < done < len(x)
        assert_close(net(x[done:]), twin(x)[done:])
    assert_close(net.state_dict(), twin.state_dict())
