"""After any history of edits, copies, saves and runs, a model equals one that is freshly built.

The model lives through it all on the cpu backend. Beside it, a plain record says what it should
now be, and from that record alone a new one is built for the reference backend at every step.
"""

import copy
import io
from contextlib import ExitStack

import pytest
import torch
from habits import F64, SIZE, Exp, network
from hypothesis import HealthCheck, settings
from hypothesis import strategies as some
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from safetensors.torch import load, save
from torch import nn
from torch.nn.utils import parametrize, prune, vector_to_parameters
from torch.testing import assert_close

import spiketorch as st

seeds = some.integers(0, 2**31)


def uniform(seed, low, high, *shape):
    draws = torch.rand(shape, dtype=F64, generator=torch.Generator().manual_seed(seed))
    return low + (high - low) * draws


class Cell(st.LIF):
    def __init__(self, gain, scale, **options):
        super().__init__(**options)
        self.settings = {"gain": gain}
        self.child = nn.PReLU(init=scale, dtype=F64)

    def on_jump(self, state, jump):
        return {"v": state.v + self.settings["gain"] * self.child.weight * jump}


def build(record):
    layer = Cell(record["gain"], record["scale"], reset_mode=record["reset_mode"], refractory=1.0)
    cell = st.HomeostaticLIF(
        nn.Parameter(torch.tensor(record["tau"], dtype=F64)),
        threshold=record["threshold"],
        theta=record["theta"],
        theta_plus=0.005,
    )
    link = {"weight": record["weight"], "rule": st.PairSTDP(lr_post=record["lr_post"])}
    link["delay"] = record["delay"]
    if record["mask"] is not None:
        post, pre = record["mask"].nonzero().T
        link.update({key: link[key][post, pre] for key in ("weight", "delay")})
        link["connector"] = st.EdgeList(pre, post)
    return nn.Sequential(layer, network(cell, **link)[0]).train(record["training"])


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.record = {"gain": 1.0, "scale": 1.0, "reset_mode": "hard", "tau": 10.0}
        self.record |= {"threshold": 1.0, "lr_post": 0.01, "training": True, "mask": None}
        self.record["theta"] = torch.zeros(SIZE, dtype=F64)
        self.record["weight"] = uniform(0, 0.2, 0.8, SIZE, SIZE)
        self.record["delay"] = uniform(0, 1, 4, SIZE, SIZE)
        self.model, self.turn = build(self.record), 0

    @property
    def link(self):
        return self.model[1].projections["in->out"]

    @property
    def cells(self):
        return self.model[1].populations["out"]

    @property
    def is_plain(self):
        """Torch can neither pickle a parametrized module nor copy a pruned one."""
        return self.record["mask"] is None and not parametrize.is_parametrized(self.cells.neuron)

    @rule(gain=some.sampled_from([1.0, 1.5]))
    def edit_a_dict(self, gain):
        self.model[0].settings["gain"] = self.record["gain"] = gain

    @rule(mode=some.sampled_from(["hard", "subtract"]))
    def assign_an_option(self, mode):
        self.model[0].reset_mode = self.record["reset_mode"] = mode

    @rule(scale=some.floats(0.75, 1.5, width=32))
    def write_a_childs_parameter(self, scale):
        vector_to_parameters(torch.tensor([scale], dtype=F64), self.model[0].parameters())
        self.record["scale"] = scale

    @rule(value=some.floats(0.6, 1.4))
    def assign_constants(self, value):
        self.cells.threshold = self.record["threshold"] = value
        self.link.rule.lr_post = self.record["lr_post"] = value / 50

    @rule(tau=some.floats(3, 30))
    def write_tau(self, tau):
        if parametrize.is_parametrized(self.cells.neuron):
            self.cells.neuron.tau = tau
        else:
            self.cells.neuron.tau.data.fill_(tau)
        self.record["tau"] = tau

    @rule()
    def parametrize_or_undo(self):
        if parametrize.is_parametrized(self.cells.neuron):
            parametrize.remove_parametrizations(self.cells.neuron, "tau")
        else:
            parametrize.register_parametrization(self.cells.neuron, "tau", Exp())

    @rule(seed=seeds, how=some.sampled_from(["data", "assign"]))
    def edit_delays(self, seed, how):
        self.record["delay"] = delay = uniform(seed, 1, 4, SIZE, SIZE)
        if how == "data":
            self.link.delay.data.copy_(delay)
        else:
            self.link.delay = delay

    @precondition(lambda self: self.record["mask"] is None)
    @rule(seed=seeds, how=some.sampled_from(["data", "state_dict", "parameter"]))
    def edit_weights(self, seed, how):
        self.record["weight"] = weight = uniform(seed, 0.2, 0.8, SIZE, SIZE)
        if how == "data":
            self.link.weight.data.copy_(weight)
        elif how == "state_dict":
            self.link.state_dict()["weight"].copy_(weight)
        else:
            self.link.weight = nn.Parameter(weight.clone())

    @rule(seed=seeds)
    def prune_or_undo(self, seed):
        if (mask := self.record["mask"]) is not None:
            prune.remove(self.link, "weight")
            self.record.update(mask=None, weight=self.record["weight"] * mask)
        else:
            self.link.weight = nn.Parameter(self.link.weight.detach())
            self.record["mask"] = uniform(seed, 0, 1, SIZE, SIZE) < 0.8
            prune.custom_from_mask(self.link, "weight", self.record["mask"])

    @rule(training=some.booleans())
    def change_mode(self, training):
        self.model.train(training)
        self.record["training"] = training

    @precondition(lambda self: self.is_plain)
    @rule(how=some.sampled_from(["deepcopy", "torch.save", "safetensors"]))
    def go_on_with_a_copy(self, how):
        if how == "deepcopy":
            self.model = copy.deepcopy(self.model)
        elif how == "torch.save":
            torch.save(self.model, file := io.BytesIO())
            self.model = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        else:
            saved, self.model = save(self.model.state_dict()), build(self.record)
            self.link.weight.zero_()
            self.model.load_state_dict(load(saved))

    @invariant()
    def equals_a_fresh_one(self):
        self.turn += 1
        x = uniform(self.turn, 0, 0.9, 16, 1 + self.turn % 2, SIZE)
        x[8:] += 2  # A burst, so that the network fires after any history.
        fresh = build(self.record)
        with torch.no_grad(), st.backend("reference"):
            wanted = fresh(x)
        with torch.no_grad(), st.backend("cpu"), ExitStack() as stack:
            pieces = [x] if self.turn % 3 else x.split(6)
            if len(pieces) > 1:
                stack.enter_context(st.carry(self.model))
            found = torch.cat([self.model(piece) for piece in pieces])
        assert wanted.any()
        assert torch.equal(found, wanted)

        learned, mask = fresh[1].projections["in->out"], self.record["mask"]
        weight = torch.zeros(SIZE, SIZE, dtype=F64)
        weight[learned.edges()[::-1]] = (
            learned.weight.T if mask is None else learned.weight
        ).flatten()
        theta = fresh[1].populations["out"].theta
        assert_close(
            (self.link.weight.detach(), self.cells.theta), (weight, theta), rtol=0, atol=1e-9
        )
        self.record.update(weight=weight, theta=theta)


TestHistory = pytest.mark.full(History.TestCase)
TestHistory.settings = settings(
    max_examples=12,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
