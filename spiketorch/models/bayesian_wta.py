"""A spiking winner-take-all with a top-down prior (Rieger 2023, after Nessler et al. 2013)."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

import spiketorch as st
from spiketorch._core.constants import as_float_tensor
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.time import check_duration, to_steps
from spiketorch.models.model import Model, require_synapses


class BayesianWTA(Model, st.Network):
    """Stochastic `cells` that sample a softmax of their `inputs` and, if there is one, a `prior`.

    u_k = Σ w_ki·x_i + Z·Σ v_kj·z_j, where x and z are spikes filtered by the kernel
    k(a) = exp(−(a + 1)·dt/τ_decay) − exp(−(a + 1)·dt/τ_rise) at an age of a steps, up to `cutoff`.
    In `train()` mode `st.LogProbabilitySTDP` drives w and v to log probabilities, with no labels.
    Both sources are Poisson: `encode` and `cue` give their rates.

    Args:
        pixels: the number of pixels. Each has one input for on, and one for off.
        neurons: the number of cells.
        prior_neurons: the size of the prior; 0 for none.
        prior_gain: Z. It also scales the prior's trace in the graded rule.
        inhibition: "adaptive" for `st.SoftmaxWTA`, or "window" for `st.WindowedWTA`.
        rule: the `form` of `st.LogProbabilitySTDP`, "graded" or "binary".
        lr: the learning rate λ.
        scale: the rule's c. A weight settles at ln(c times its input's mean trace).
        tau_decay: τ_decay, in ms.
        tau_rise: τ_rise, in ms.
        cutoff: how long a spike counts for the potential and for the rule, in ms.
        initial_weight: every w and v at the start. If it is above the values that weights learn,
            unused cells win over trained ones, so every cell gets used.
        w_min: a floor for the weights. Set it if some inputs are nearly always silent.
        dt: the time step, in ms. The kernel is sampled at it, and again when it is assigned.
    """

    def __init__(
        self,
        pixels: int,
        neurons: int = 10,
        *,
        prior_neurons: int = 0,
        prior_gain: float = 1.0,
        inhibition: Literal["adaptive", "window"] = "adaptive",
        rule: Literal["graded", "binary"] = "graded",
        lr: float = 1e-3,
        scale: float = 20.0,
        tau_decay: float = 15.0,
        tau_rise: float = 1.0,
        cutoff: float = 10.0,
        initial_weight: float = 2.0,
        w_min: float = -math.inf,
        dt: float = 1.0,
    ) -> None:
        super().__init__(dt=dt)
        if inhibition not in ("adaptive", "window"):
            raise ValueError(f"inhibition must be 'adaptive' or 'window', not {inhibition!r}")
        if not 0 < prior_gain < math.inf:
            raise ValueError(f"prior_gain must be positive and finite, not {prior_gain}")
        kernel = _kernel(tau_decay, tau_rise, cutoff, self.dt)
        require_synapses(neurons, 2 * pixels + prior_neurons)
        self.add("inputs", st.Poisson(), size=2 * pixels)
        gains = {"inputs": 1.0}
        if prior_neurons:
            self.add("prior", st.Poisson(), size=prior_neurons)
            gains["prior"] = prior_gain
        self.add(
            "cells", st.SoftmaxWTA() if inhibition == "adaptive" else st.WindowedWTA(), neurons
        )
        for source, gain in gains.items():
            learning = st.LogProbabilitySTDP(
                lr=lr,
                scale=scale * gain if rule == "graded" else scale,
                form=rule,
                window=cutoff,
                tau_decay=tau_decay,
                tau_rise=tau_rise,
                w_min=w_min,
            )
            weight = torch.full((neurons, self.populations[source].size), float(initial_weight))
            synapse = st.FinitePSP(gain * kernel)
            self.connect(source, "cells", weight=weight, synapse=synapse, rule=learning)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "dt" and getattr(self, "projections", None) and value != self.dt:
            self._resample(check_duration(name, float(value)))
        super().__setattr__(name, value)

    def _resample(self, dt: float) -> None:
        for link in self.projections.values():
            rule = link.rule
            if isinstance(rule, st.LogProbabilitySTDP) and isinstance(link.synapse, st.FinitePSP):
                shape = float(rule.tau_decay), float(rule.tau_rise), float(rule.window)
                gain = link.synapse._numbers()["tap0"] / _kernel(*shape, self.dt)[0]
                link.synapse = st.FinitePSP(gain * _kernel(*shape, dt))

    @property
    def input_weight(self) -> Tensor:
        """w [neurons, 2·pixels]: first from the pixels' on inputs, then from their off inputs."""
        return self.projections["inputs->cells"].weight

    @property
    def prior_weight(self) -> Tensor:
        """v [neurons, prior_neurons]."""
        self._prior_size()
        return self.projections["prior->cells"].weight

    def encode(self, images: Tensor, rate: float = 20.0) -> Tensor:
        """Rates [..., 2·pixels] for `images` [..., pixels]; of each pair, one fires at `rate` Hz.

        A pixel is 1 for on and 0 for off. A value between them divides the rate.
        """
        on, pixels = as_float_tensor("images", images), self.input_weight.shape[1] // 2
        if on.shape[-1:] != (pixels,):
            raise ValueError(f"images must have the shape [..., {pixels}], not {list(on.shape)}")
        if not ((on >= 0) & (on <= 1)).all():
            raise ValueError("pixels must be from 0 to 1; scale or threshold the images")
        on = on.to(self.input_weight)
        return rate * torch.cat([on, 1 - on], -1)

    def cue(self, beliefs: Tensor, rate: float = 200.0) -> Tensor:
        """The prior's rates [..., prior_neurons] for `beliefs` [..., classes], such as a one-hot.

        The classes share the prior neurons equally, in order. Each fires at belief·`rate` Hz.
        """
        beliefs, size = as_float_tensor("beliefs", beliefs), self._prior_size()
        classes = beliefs.shape[-1] if beliefs.ndim else 0
        if not classes or size % classes:
            raise ValueError(
                f"beliefs must be [..., classes], with classes that share the {size} prior "
                f"neurons equally; got {list(beliefs.shape)}"
            )
        if not ((beliefs >= 0) & (beliefs <= 1)).all():
            raise ValueError(
                "beliefs must be from 0 to 1; to use class labels, apply one_hot first"
            )
        return rate * beliefs.to(self.input_weight).repeat_interleave(size // classes, -1)

    def set_probabilities(self, likelihood: Tensor, prior: Tensor | None = None) -> None:
        """Set the weights to the logarithms of known probabilities.

        Args:
            likelihood: P(pixel on | cell) [neurons, pixels], strictly between 0 and 1.
            prior: P(cell | prior neuron) [neurons, prior_neurons], likewise. None leaves v alone.
        """
        neurons, inputs = self.input_weight.shape
        on = _probabilities("likelihood", likelihood, (neurons, inputs // 2))
        if prior is not None:
            self.prior_weight.copy_(_probabilities("prior", prior, self.prior_weight.shape).log())
        self.input_weight.copy_(torch.cat([on.log(), torch.log1p(-on)], 1))

    def _prior_size(self) -> int:
        if "prior" not in self.populations:
            raise ValueError("this BayesianWTA has no prior; build it with prior_neurons")
        return self.populations["prior"].size


def _kernel(tau_decay: float, tau_rise: float, cutoff: float, dt: float) -> Tensor:
    if check_duration("tau_rise", tau_rise) >= check_duration("tau_decay", tau_decay):
        raise ValueError(f"tau_decay ({tau_decay}) must be above tau_rise ({tau_rise})")
    taps = to_steps("cutoff", cutoff, dt) + 1
    require_memory(32 * taps, f"a kernel of {taps:,} steps", "shorten the cutoff")
    ms = dt * torch.arange(1, taps + 1, dtype=torch.float64)
    return torch.exp(-ms / tau_decay) - torch.exp(-ms / tau_rise)


def _probabilities(name: str, given: Tensor, shape: tuple[int, ...]) -> Tensor:
    values = as_float_tensor(name, given, torch.float64).detach().double()
    if values.shape != shape:
        raise ValueError(f"{name} must have the shape {list(shape)}, not {list(values.shape)}")
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"{name} must be strictly between 0 and 1, since the weights are logarithms of "
            "probabilities; clamp it"
        )
    return values
