"""The contract of a plasticity rule."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, TypedDict

import torch
from torch import Tensor

from spiketorch._core.dynamics import REDUCTION, DecayTime, Dynamics, Reduction, State, Updates

Side = Literal["pre", "post", "synapse"]


class DefaultBound(float):
    """A bound that the user did not choose, and so may not expect to cut given weights."""


ZERO_BY_DEFAULT, _ONE_BY_DEFAULT = DefaultBound(0.0), DefaultBound(1.0)


class RuleOptions(TypedDict, total=False):
    """The keywords that every rule passes on to `Rule`."""

    w_min: float
    w_max: float
    reduction: Reduction


class Rule(Dynamics):
    """Base class of rules. A subclass declares traces and defines `on_pre`, `on_post` or both.

    Each is written for one synapse. It reads the weight as `state.w`, the traces by name, and
    the target neuron's variables as `state.post.v` and so on. Constants are single numbers.
    A rule that acts between spikes also defines `follow`, `drift` or both.

    Args:
        w_min: the lower bound on a weight that the rule changes.
        w_max: the upper bound; either may be infinite.
        reduction: "mean" or "sum" of a batch's updates, taken before the bounds apply.
    """

    w_min: Tensor
    w_max: Tensor
    _option_checks: ClassVar = {"reduction": REDUCTION}
    _chosen_bounds: tuple[str, ...] = ()

    def __init__(
        self,
        *,
        w_min: float = ZERO_BY_DEFAULT,
        w_max: float = _ONE_BY_DEFAULT,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__()
        self.constant("w_min", w_min, finite=False, single=True)
        self.constant("w_max", w_max, finite=False, single=True)
        Rule._check_constants(self)
        self.reduction = reduction
        self._sides: dict[str, Side] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("w_min", "w_max") and not isinstance(value, DefaultBound):
            self._chosen_bounds = tuple({*self._chosen_bounds, name})

    def _check_constants(self) -> None:
        """What must hold between them. They may be assigned one at a time, so a run checks too."""
        if self.w_min > self.w_max:
            low, high = float(self.w_min), float(self.w_max)
            raise ValueError(f"w_min ({low}) is above w_max ({high}); swap or change them")

    def trace(self, name: str, side: Side, *, tau: DecayTime = None) -> None:
        """Declare a trace, which starts at zero and which each sample has for itself.

        Args:
            side: "pre" for one per source and distinct delay, which only `on_pre` may set;
                "post" for one per target, which only `on_post` may set; "synapse" for one per
                synapse, which both may set.
            tau: the name of the constant with which it decays to zero, in ms; or 0, for a trace
                that lasts only through the step that sets it.
        """
        if side not in ("pre", "post", "synapse"):
            raise ValueError(f"side must be 'pre', 'post' or 'synapse', not {side!r}")
        self.transient(name)
        self._declare_decay(name, tau)
        self._sides[name] = side

    def on_pre(self, state: State) -> Updates:
        """New values when a spike arrives, after its weight was delivered."""
        return {}

    def on_post(self, state: State) -> Updates:
        """New values when the target fires, before its reset."""
        return {}

    def follow(self, state: State) -> Updates:
        """New values, in every step, of the variables that `self.transient` declared.

        Each target has one of each. This runs once the target has integrated, before `on_post`.
        It reads those variables, the target's transient ones as `state.post.v` and so on,
        whether it has `state.fired`, and `state.modulator`: the sum of what has reached it in
        this step through `Modulator` synapses.
        """
        return {}

    def drift(self, state: State) -> Tensor | None:
        """The change of the weight in every step. It is added after `on_post`, and then bounded.

        It reads `state.w` and the rule's own variables. Write it as a product: kernels skip the
        synapses at which a factor of the source or the target is zero. A weight whose change is
        zero is not bounded.
        """
        return None

    def bound(self, w: Tensor) -> Tensor:
        """Bring an updated weight back into range."""
        return torch.clamp(w, self.w_min, self.w_max)

    def _respond(self, side: Side, state: Updates, post: Updates) -> Updates:
        method = self.on_pre if side == "pre" else self.on_post
        allowed = ["w", *(name for name, own in self._sides.items() if own in (side, "synapse"))]
        updates = method(self._shown({**state, "post": self._shown(post)}))
        return dict(self._checked_updates(f"on_{side}", updates, allowed))

    def _check_new_variable(self, name: str) -> None:
        super()._check_new_variable(name)
        if name in ("fired", "modulator"):
            raise ValueError(
                f"a rule cannot add a variable {name!r}, since the library provides state.{name}; "
                "choose another name"
            )

    @property
    def _followed(self) -> list[str]:
        return [name for name in self._initial if name not in self._sides]

    @property
    def _drifts(self) -> bool:
        return self.training and getattr(self.drift, "__func__", None) is not _NO_DRIFT

    def _follow(self, state: Updates, post: Updates, fired: Any, modulator: Any) -> Updates:
        given = {"post": self._shown(post), "fired": fired, "modulator": modulator}
        updates = self.follow(self._shown(state | given))
        return self._checked_updates("follow", updates, self._followed)

    def _mixed_sides(self, name: str) -> ValueError:
        return ValueError(
            f"{type(self).__name__}'s trace {name!r} is kept per neuron, so it may depend only on "
            f"that neuron's variables; declare it with side='synapse' to use any others"
        )


_NO_DRIFT = Rule.drift
