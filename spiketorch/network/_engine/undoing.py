"""Takes back a fused run in which a kernel failed to compile or load."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from spiketorch._core import backend, toolchain
from spiketorch._core.slots import Slot
from spiketorch.network._engine.fused import Compiled, FusedState
from spiketorch.network._engine.plan import Plan
from spiketorch.network._engine.request import Request


class Undo:
    """A block around one run, which such a failure leaves as if it had not been entered.

    The cpu backend makes its kernels before it takes a step. Triton may make each as it is first
    launched, after others have changed the state, so a new kind of run begins with a copy.
    """

    def __init__(self, plan: Plan, compiled: Compiled, request: Request, slot: Slot) -> None:
        self._compiled, self._slot, self._steps = compiled, slot, request.steps
        self._before = slot.content, slot.dt, slot.loaded_unrounded
        self._restorers: list[Callable[[], object]] = []
        self._started: tuple[FusedState, int] | None = None
        self._kind: tuple[object, ...] | None = None
        if compiled.backend != "cpu":
            probes = tuple((probe.key, probe.kind) for probe in request.probes)
            feeds = tuple((name, type(feed)) for name, feed in request.feeds.items())
            self._kind = request.batch, request.group, probes, feeds
            if self._kind not in compiled.kinds_run:
                self._copy(plan, request)
                self._copy_generator(plan.like.device, request.generator)
        elif torch.is_grad_enabled():  # A run with a tape draws before it makes its kernel.
            self._copy_generator(plan.like.device, request.generator)

    def _copy(self, plan: Plan, request: Request) -> None:
        slot = self._slot
        if isinstance(slot.content, FusedState):
            state = {key: value.clone() for key, value in slot.tensors().items()}
            self._before = state, slot.dt, slot.unrounded()
        learning = [request.weights[name] for name, link in plan.links.items() if link.learns]
        for _, population in self._compiled.with_learned_state:
            learning += population._learned_values().values()
        self._restorers += [partial(x.copy_, x.clone()) for x in learning]

    def _copy_generator(self, device: torch.device, generator: torch.Generator | None) -> None:
        if generator is None:
            is_cuda = device.type == "cuda"
            generator = (
                torch.cuda.default_generators[device.index] if is_cuda else torch.default_generator
            )
        self._restorers.append(partial(generator.set_state, generator.get_state()))

    def __enter__(self) -> Undo:
        return self

    def run(self, live: FusedState, request: Request) -> dict[str, Tensor]:
        self._started = live, live.clock
        return live.run(request)

    def _is_too_late(self) -> bool:
        if self._started is None:
            return False
        if self._kind is not None:
            return self._kind in self._compiled.kinds_run
        live, clock = self._started
        return live.clock != clock  # After Ctrl-C, the cpu backend may make a kernel to tidy up.

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if error is None and self._kind is not None and self._steps:
            self._compiled.kinds_run.add(self._kind)
        if not isinstance(error, Exception) or (reason := toolchain.failure(error)) is None:
            return
        if self._is_too_late():
            raise backend.BackendError(
                f"The {self._compiled.backend} backend cannot run {reason}. The run stopped part "
                "of the way, so reset any carried state, and reload any weights that learn."
            ) from error
        for restore in self._restorers:
            restore()
        self._slot.content, self._slot.dt, self._slot.loaded_unrounded = self._before
