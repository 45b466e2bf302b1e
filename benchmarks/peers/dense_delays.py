"""Learned delays as the field computes them: a dense convolution over all lags."""

import torch
from torch import Tensor, nn


class DenseDelays(nn.Module):
    """[T, B, inputs] to [T, B, outputs]. A synapse shares a spike between two adjacent lags."""

    def __init__(self, weight: Tensor, delay: Tensor, longest: int) -> None:
        super().__init__()
        self.weight, self.delay, self.longest = nn.Parameter(weight), nn.Parameter(delay), longest

    def forward(self, x: Tensor) -> Tensor:
        lags = torch.arange(self.longest, -1, -1, device=x.device)
        kernel = self.weight[..., None] * torch.relu(1 - (lags - self.delay[..., None]).abs())
        padded = nn.functional.pad(x.permute(1, 2, 0), (self.longest, 0))
        return nn.functional.conv1d(padded, kernel).permute(2, 0, 1).contiguous()
