"""Keeps learned constants in their valid range, whichever optimiser moves them."""

from __future__ import annotations

from functools import cache
from typing import Any

import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

Limits = tuple[float | None, float | None]

_ATTRIBUTE = "_spiketorch_limits"


def keep_within(parameter: nn.Parameter, limits: Limits) -> None:
    """The user's own Parameter is projected, not reparametrised, so it stays in its own unit."""
    setattr(parameter, _ATTRIBUTE, limits)
    _watch_optimisers()


def release(parameter: nn.Parameter) -> None:
    vars(parameter).pop(_ATTRIBUTE, None)


@cache
def _watch_optimisers() -> None:
    register_optimizer_step_post_hook(_project)


@torch.no_grad()
def _project(optimiser: torch.optim.Optimizer, *_: Any) -> None:
    for group in optimiser.param_groups:
        for parameter in group["params"]:
            limits = getattr(parameter, _ATTRIBUTE, None)
            if limits is not None:
                parameter.clamp_(*limits)
