"""The small unsupervised classifier of Mitchell (2022, honours thesis)."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

import spiketorch as st
from spiketorch._core.dynamics import Updates
from spiketorch._core.time import check_duration
from spiketorch.models.diehl_cook import MIN_SPIKES, REST, TOP_RATE, DiehlCook, in_whole_steps
from spiketorch.models.model import Model, require_synapses
from spiketorch.models.response import Response
from spiketorch.network.connectors.base import whole_number

BOOST = 1.3  # the factor on the rates at each repeat

Run = Callable[..., st.Recording]


class MitchellSTDP(st.PowerLawSTDP):
    """On arrival: x += 1. On a postsynaptic spike: w += lr_post·(x − x_target)·((w_max − w)·w)^μ.

    A weight that this leaves at or below `prune_at` becomes zero, and stays so.
    """

    prune_at: Tensor

    def __init__(self, *, prune_at: float, **options: float) -> None:
        super().__init__(**options)  # type: ignore[arg-type]
        self.constant("prune_at", prune_at, at_least=0, single=True)

    def on_post(self, state: st.State) -> Updates:
        room = torch.clamp((self.w_max - state.w) * state.w, min=0)
        change = self.lr_post * (state.x - self.x_target) * room**self.mu
        return {"w": torch.where(state.w > 0, state.w + change, 0.0)}

    def bound(self, w: Tensor) -> Tensor:
        return torch.where(w <= self.prune_at, 0.0, super().bound(w))


class Mitchell(Model, st.Network):
    """Two all-to-all layers of conductance neurons that learn by STDP, with no inhibition.

    The populations are `inputs`, `hidden` and `outputs`. A neuron follows
    τ_u du/dt = rest − u + g(E_exc − u) and fires at u ≥ threshold + θ; then θ grows by θ₊.
    g, θ and the trace x decay with τ_g, τ_θ and τ_x. An arriving spike adds w to g and 1 to x.
    When its target fires, a synapse changes by ν(x − x_target)((w_max − w)·w)^μ.

    Weights start uniform in (0, `w_max`). A weight at or below `prune_at`, at the start or later,
    becomes zero and stays so. Times are in ms and voltages in mV. Networks that differ only in
    these values share one compiled kernel.

        net = Mitchell()
        net.present(net.encode(training_rows))
        counts = net.eval().present(net.encode(rows)).counts

    Args:
        reset: the voltage after a spike. The thesis's text gives −75, and its code −65.
        e_exc: the synapses' reversal potential. The thesis's text gives 55, and its code 0.
        refractory: the refractory period. Pass 0 to follow the thesis's code, as the recipes do.
        max_repeats: how many more times `present` may show a row that evokes too few spikes.
    """

    SHOW = DiehlCook.SHOW
    """How long each row is shown, in ms."""

    _option_checks: ClassVar = {
        "max_repeats": partial(whole_number, at_least=0),
        "SHOW": check_duration,
    }

    def __init__(
        self,
        inputs: int = 10,
        hidden: int = 6,
        outputs: int = 2,
        *,
        tau_u: float = 1.0,
        tau_g: float = 10.0,
        tau_theta: float = 1.0,
        tau_x: float = 10.0,
        nu: float = 1e-3,
        theta_plus: float = 5.0,
        x_target: float = 1.0,
        mu: float = 1.0,
        w_max: float = 1.0,
        prune_at: float = 0.1,
        rest: float = -65.0,
        threshold: float = -50.0,
        reset: float = -75.0,
        e_exc: float = 55.0,
        refractory: float = 5.0,
        max_repeats: int = 10,
        dt: float = 1.0,
    ) -> None:
        super().__init__(dt=dt)
        self.max_repeats = max_repeats
        pre = self.add("inputs", st.Poisson(), size=inputs)
        for name, size in {"hidden": hidden, "outputs": outputs}.items():
            neuron = st.HomeostaticLIF(
                tau=tau_u,
                rest=rest,
                threshold=threshold,
                reset=reset,
                refractory=refractory,
                theta_plus=theta_plus,
                tau_theta=tau_theta,
            )
            rule = MitchellSTDP(
                lr_post=nu, x_target=x_target, mu=mu, tau_x=tau_x, w_max=w_max, prune_at=prune_at
            )
            require_synapses(size, pre.size, bytes_each=16)
            post = self.add(name, neuron, size=size)
            weight = w_max * torch.rand(post.size, pre.size)
            self.connect(
                pre,
                post,
                weight=weight * (weight > prune_at),
                synapse=st.Conductance(tau=tau_g, reversal=e_exc),
                rule=rule,
            )
            pre = post

    def encode(self, rows: Tensor) -> Tensor:
        """Features [N, inputs] as rates in Hz. They are clipped to [0, 1], and 1 is 63.75 Hz."""
        self._check_rows("rows", rows)
        if rows.isnan().any():
            raise ValueError("the rows contain NaN; fill in missing values first")
        return rows.to(self._like).clamp(0, 1) * TOP_RATE

    def present(self, rates: Tensor, *, block: int = 50, run: Run | None = None) -> Response:
        """Show each row of `rates` [N, inputs] for 350 ms, and count the spikes of `outputs`.

        While a row evokes under 5 of them, it is shown again at 1.3 times the last rates, up to
        `max_repeats` times. A row of zeros is never repeated. Repeats are also skipped in training
        if no path leads from an input to an output, and in `eval()` if the outputs stay silent even
        with every input at the highest rate that a repeat would give it.

        In training the rows come one after another, each followed by 150 ms of silence; inside
        `st.carry`, a call goes on where the last one ended. In `eval()` each starts from rest.

        Args:
            block: in training, how many rows are shown before the weak ones among them are
                repeated. With 1 they are repeated at once, as in the thesis, which is slower.
            run: a function to call in place of `self.run`, such as `st.Neurogenesis.run`.

        Returns:
            A `Response`. Its `counts` [N, outputs] are from each row's last showing. Its `spikes`
            [N], of hidden and output neurons, and its `operations` [N], the arrivals at unpruned
            synapses, are summed over all showings.
        """
        self._check_rows("rates", rates)
        block = whole_number("block", block, at_least=1)
        run = run or self.run
        if not self.training:
            return self._present(rates, run)
        with st.carry(self) if self._slot is None else nullcontext():
            return Response.join(self._present(rows, run) for rows in rates.split(block))

    def has_path(self) -> bool:
        """Whether unpruned synapses lead from any input to any output."""
        reached = {
            name: self._like.new_full((population.size,), name == "inputs", dtype=torch.bool)
            for name, population in self.populations.items()
        }
        links = self.projections.values()
        synapses = [(link, link.weight.t().flatten() != 0, *link.edges()) for link in links]
        before = -1
        while before < (before := sum(int(flags.sum()) for flags in reached.values())):
            for link, is_present, source, target in synapses:
                reached[link.post][target[is_present & reached[link.pre][source]]] = True
        return bool(reached["outputs"].any())

    def _check_rows(self, name: str, rows: Tensor) -> None:
        size = self.populations["inputs"].size
        if rows.ndim != 2 or rows.shape[1] != size:
            raise ValueError(f"{name} must have the shape [N, {size}], got {list(rows.shape)}")

    def _present(self, rates: Tensor, run: Run) -> Response:
        counts, spikes, operations, backend = self._show(rates, run)
        for repeat in range(1, self.max_repeats + 1):
            weak = ((counts.sum(1) < MIN_SPIKES) & rates.any(1)).nonzero()[:, 0]
            if not len(weak) or (repeat == 1 and not counts.any() and self._is_hopeless(rates)):
                break
            again = self._show(self._boosted(rates[weak], repeat), run)
            counts[weak] = again.counts
            spikes[weak] += again.spikes
            operations[weak] += again.operations
        return Response(counts, spikes, operations, backend)

    def _boosted(self, rates: Tensor, repeat: int) -> Tensor:
        return (rates * BOOST**repeat).clamp(max=1000 / self.dt)

    def _is_hopeless(self, rates: Tensor) -> bool:
        if self.training:  # Repeats may yet strengthen a silent network.
            return not self.has_path()
        brightest = self._boosted(rates.amax(0, keepdim=True), self.max_repeats)
        return not self._show(brightest, self.run).counts.any()

    def _show(self, rates: Tensor, run: Run) -> Response:
        fan_outs = [(link.pre, self._fan_out(link)) for link in self.projections.values()]
        kind = "binned" if self.training else "count"
        record = [f"{name}.{kind}" for name in self.populations]
        if self.training:
            hold, rest = (in_whole_steps(self.dt, time) for time in (self.SHOW, REST))
            period = in_whole_steps(self.dt, self.SHOW, REST)
            stimuli = st.Schedule(rates, hold=hold, rest=rest)
            out = run(len(rates) * period, {"inputs": stimuli}, record=record, every=period)
        else:
            with st.carry(self):  # From rest, even if the caller carries state.
                out = run(self.SHOW, {"inputs": rates}, record=record)
        fired = {name: out[f"{name}.{kind}"].flatten(0, -2) for name in self.populations}
        spikes = fired["hidden"].sum(1) + fired["outputs"].sum(1)
        operations = torch.stack([fired[pre] @ fan_out for pre, fan_out in fan_outs]).sum(0)
        return Response(fired["outputs"], spikes, operations, out.backend)

    def _fan_out(self, link: st.Projection) -> Tensor:
        """The unpruned synapses of each source."""
        is_present, size = (link.weight != 0).to(self._like), self.populations[link.pre].size
        if is_present.shape[1:] == (size,):
            return is_present.sum(0)
        return is_present.new_zeros(size).index_add(0, link.edges()[0], is_present.t().flatten())
