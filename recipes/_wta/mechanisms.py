"""Checks of the recipe `bayesian-wta` on the network's parts, each against a closed form.

All are read from a running network, in float64. A source at 1000 Hz fires in every step, which
clamps its trace at the kernel's sum.
"""

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import BayesianWTA
from spiketorch.recipes._wta import line
from spiketorch.recipes._wta import training as shared

EVERY_STEP = 1000.0  # Hz
SETTLING = 20.0  # ms; longer than the delay and the kernel
POTENTIALS = torch.tensor([0.0, 1.0, -1.0, 2.0], dtype=torch.float64)


def _network(tau_decay: float, device: str) -> BayesianWTA:
    net = line.ideal_network(tau_decay, device).double()
    net.set_probabilities(line.LIKELIHOOD, line.PRIOR)  # again, now without float32's rounding
    return net


def impulse_response(tau_decay: float, device: str) -> Tensor:
    """A cell's potential from the arrival of one spike of weight 1 onwards, [steps]."""
    net = _network(tau_decay, device)
    net.prior_weight.fill_(1)
    spike = st.Schedule(net.cue(torch.eye(line.CLASSES)[:1], EVERY_STEP), hold=1.0, rest=SETTLING)
    return net.run(spike.duration, {"prior": spike}, record=["cells.v"])["cells.v"][1:, 0, 0].cpu()


def kernel(device: str) -> list[ex.Check]:
    fast, slow = impulse_response(4.0, device), impulse_response(15.0, device)
    return [
        shared.near("kernel: k(0)", float(fast[0]), 0.4109, 5e-5),
        shared.near("kernel: k(10)", float(fast[10]), 0.0639, 5e-5),
        ex.Check.at_most("kernel: k(11) and later", float(fast[11:].abs().max()), 0),
        shared.near("kernel: its sum at 4 ms", float(fast.sum()), 2.7138, 5e-5),
        shared.near("kernel: its sum at 15 ms", float(slow.sum()), 6.9565, 5e-5),
    ]


def sampler(device: str, seconds: int = 100) -> list[ex.Check]:
    """Hold the potentials still, in one sample for each second."""
    checks = []
    for offset in (0, 1000):
        net = st.Network().double().to(device)
        net.add("cells", st.SoftmaxWTA(), size=len(POTENTIALS))
        net.inject("cells", st.InjectedCurrent(POTENTIALS + offset))
        counts = net.run(1000.0, record=["cells.count"], batch=seconds)["cells.count"].sum(0).cpu()
        error = float((counts / counts.sum().clamp(min=1) - POTENTIALS.softmax(0)).abs().max())
        title = f"sampler at u + {offset}"
        checks += [
            shared.near(f"{title}: total rate, Hz", float(counts.sum()) / seconds, 200, 5),
            ex.Check.at_most(f"{title}: largest error in a share", error, 0.015),
        ]
    return checks


def exact_bayes(device: str) -> list[ex.Check]:
    net = _network(4.0, device)
    inputs = {
        "inputs": net.encode(line.IMAGES, EVERY_STEP),
        "prior": net.cue(line.CUES, EVERY_STEP),
    }
    clamped = net.run(SETTLING, inputs, record=["cells.v"])["cells.v"][-1].cpu()
    q = (clamped / impulse_response(4.0, device).sum()).softmax(1)  # as with traces of 1
    error, other = (
        float((q - p).abs().max()) for p in (line.posterior(True), line.reference(True))
    )
    return [
        ex.Check.at_most("exact Bayes: error against the posterior", error, 1e-6),
        ex.Check.above("exact Bayes: control, error against the thesis's reference", other, 0.1),
    ]


def fixed_point(device: str, seconds: float = 100.0) -> list[ex.Check]:
    """Of two cells, one takes all the spikes. Every pixel is on, so the off inputs are silent."""
    checks, pixels, lr, scale = [], 200, 1e-3, 20.0
    for rule, expected in (("graded", 0.127), ("binary", 0.199)):
        net = BayesianWTA(pixels, 2, rule=rule, lr=lr, scale=scale).double().to(device)  # type: ignore[arg-type]
        net.input_weight[1] = -1000
        before, cells = net.input_weight.clone(), net.populations["cells"].neuron
        inputs = {"inputs": net.encode(torch.ones(pixels), 20.0)}
        with st.carry(net):
            for rate, ms in ((0.0, SETTLING), (200.0, 1000 * seconds)):
                cells.rate = rate  # none at first, while both potentials are still 0
                spikes = net.run(ms, inputs, record=["cells.count"])["cells.count"][0, 0]
        change, title = net.input_weight - before, f"fixed point, {rule}"
        trace = float(net.input_weight[0, :pixels].exp().mean()) / scale
        error = float((change[0, pixels:] / spikes + lr).abs().max())
        checks += [
            ex.Check.between(f"{title}: exp(w)/c", trace, 0.95 * expected, 1.05 * expected),
            ex.Check.at_most(f"{title}: error in a silent input's loss per spike", error, 1e-12),
            ex.Check.at_most(f"{title}: change of a silent cell", float(change[1].abs().max()), 0),
        ]
    return checks
