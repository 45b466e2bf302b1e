"""Bringing a table's columns to one scale, with numbers taken from the training rows alone."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from spiketorch.data.splits import Split, Splits

Scaling = Literal["range", "quantile", "normal", "white"]

_QUANTILES = 257
_TAIL = 1e-3  # `normal` ends at this quantile, about 3.1 standard deviations out
_RIDGE = 0.3  # keeps `white` from blowing up the directions that hold only noise


@dataclass(frozen=True)
class Scaler:
    """Scales raw rows [n, features] to float32 features. Make one with `Scaler.fit`, then call it.

    A missing value (NaN) becomes its column's median. A value outside the fitted range is clipped
    to that range. A column that was constant or empty when fitted always gives 0.
    """

    scaling: Scaling
    """`range` is linear from 0 at the minimum to 1 at the maximum. `quantile` is the share of
    rows below a value, with ties counted half. `normal` is the standard normal's value there.
    `white` is `normal`, and then takes most of the correlation out of the features."""
    quantiles: Tensor
    """Evenly spaced quantiles [features, 257] of the fitted rows, from minimum to maximum."""
    mixing: Tensor | None = None
    """For `white`, (C + 0.3·I)^(−1/2) [features, features] for the covariance C, scaled so that
    each feature keeps its variance."""

    @classmethod
    def fit(cls, inputs: Tensor, scaling: Scaling = "range") -> "Scaler":
        """Make a scaler from the training rows `inputs` [n, features]."""
        if scaling not in get_args(Scaling):
            raise ValueError(f"unknown scaling {scaling!r}; choose from {get_args(Scaling)}")
        if inputs.ndim != 2 or not len(inputs) or inputs.isinf().any():
            raise ValueError(
                "inputs must be one or more rows [n, features] with no infinity; "
                f"got the shape {list(inputs.shape)}"
            )
        levels = np.linspace(0, 1, _QUANTILES)
        quantiles = np.zeros((inputs.shape[1], _QUANTILES))
        for row, column in zip(quantiles, inputs.detach().cpu().double().numpy().T, strict=True):
            if len(known := np.sort(column[~np.isnan(column)])):
                row[:] = np.interp(levels * (len(known) - 1), np.arange(len(known)), known)
        scaler = cls(scaling, torch.from_numpy(quantiles))
        if scaling != "white":
            return scaler
        normal = scaler(inputs).cpu().double()
        normal -= normal.mean(0)
        variances, axes = torch.linalg.eigh(normal.T @ normal / len(normal))
        mixing = axes * (variances + _RIDGE).rsqrt() @ axes.T
        gain = normal.norm(dim=0) / (normal @ mixing).norm(dim=0).clamp(min=1e-12)
        return replace(scaler, mixing=mixing * gain)

    def __call__(self, inputs: Tensor) -> Tensor:
        if inputs.ndim != 2 or inputs.shape[1] != len(self.quantiles):
            raise ValueError(f"rows must be [n, {len(self.quantiles)}], got {list(inputs.shape)}")
        raw, levels = inputs.detach().cpu().double().numpy(), np.linspace(0, 1, _QUANTILES)
        shares, is_normal = np.zeros(raw.shape), self.scaling in ("normal", "white")
        for share, column, knots in zip(shares.T, raw.T, self.quantiles.numpy(), strict=True):
            if knots[0] == knots[-1]:
                share[:] = 0.5 if is_normal else 0.0
                continue
            column = np.where(np.isnan(column), knots[_QUANTILES // 2], column)
            if self.scaling == "range":
                share[:] = np.interp(column, knots[[0, -1]], [0, 1])
            else:
                values, tie = np.unique(knots, return_inverse=True)
                share[:] = np.interp(column, values, np.bincount(tie, levels) / np.bincount(tie))
        scaled = torch.from_numpy(shares)
        if is_normal:
            scaled = torch.special.ndtri(scaled.clamp(_TAIL, 1 - _TAIL))
        if self.mixing is not None:
            scaled = scaled @ self.mixing
        return scaled.float().to(inputs.device)

    def splits(self, data: Splits) -> Splits:
        """Return `data` with all three parts scaled."""
        train, validation, test = (
            Split(self(part.inputs), part.labels)
            for part in (data.train, data.validation, data.test)
        )
        return replace(data, train=train, validation=validation, test=test)

    def state(self) -> dict[str, Any]:
        """Return plain values for a checkpoint. `Scaler(**state)` restores the scaler."""
        return dict(vars(self))
