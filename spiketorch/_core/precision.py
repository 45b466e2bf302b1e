"""Apple's GPU has no float64."""

import torch


def widest_float(device: torch.device | None) -> torch.dtype:
    """The most precise type that tensors on `device` can have."""
    return torch.float32 if device is not None and device.type == "mps" else torch.float64
