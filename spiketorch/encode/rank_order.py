"""Rank-order coding with overlap correction, of images and of video."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from spiketorch._core.memory_guard import require_memory
from spiketorch.encode.centre_surround import KERNELS, Cells
from spiketorch.encode.checks import checked, count_steps, positive, require_room, whole_from
from spiketorch.encode.frames import Camera, check_size
from spiketorch.encode.functions import _widened
from spiketorch.encode.transforms import _Lasting


class RankCode(NamedTuple):
    """Cells [..., spikes] in order of firing, and their values. Unused ranks hold −1 and 0."""

    cells: Tensor
    values: Tensor


def _budget(name: str, value: float) -> float:
    if positive(name, value) > 1:
        raise ValueError(f"{name} is a share of the cells, at most 1, but is {value}")
    return value


def _kernels(name: str, value: str) -> str:
    if value not in KERNELS:
        raise ValueError(f"{name} must be 'small' or 'large', but is {value!r}")
    return value


class RankOrder(_Lasting):
    """Encodes an image in the order in which cells fire: [..., height, width] to [T, ..., cells].

    Four layers of centre-surround cells, OFF, ON, OFF and ON from fine to coarse, start with the
    values a = ⟨image − its mean, K⟩. The cell i with the largest a fires and retires, and every
    other cell j loses aᵢ·⟨Kᵢ, Kⱼ⟩, so that nothing is sent twice (FoCal: Bhattacharya and Furber
    2010). That repeats until the budget is spent or no a is positive. Rank r of a budget of n falls
    in step ⌊r·T/n⌋; `encode` gives the exact order. It computes on the CPU, and passes no gradient.

    Each kernel K is a difference of two Gaussians, with sum 0 and length 1. Brackets are for
    `kernels="large"`.

    | Layer | Centre | Width, px | σ, px | Surround's σ over σ | Stride in rows, columns |
    |---|---|--:|--:|--:|---|
    | 1 | OFF | 3 | 0.8 | 6.7 | 1, 1 |
    | 2 | ON | 11 | 1.04 | 6.7 | 1, 1 |
    | 3 | OFF | 21 (61) | 2.1 (8) | 4.8 | 3, 5 |
    | 4 | ON | 45 (243) | 3.3 (10.4) | 4.8 | 3, 5 |

    Args:
        size: the images' (height, width).
        duration: the length of the raster, in ms; `dt` is its step.
        budget: the share of the cells that may fire.
        kernels: the coarse layers are 21 and 45 pixels wide if small, 61 and 243 if large.
        correct: if False, overlaps are not subtracted, and cells fire in the order of a.

    Attributes:
        shapes: each layer's (rows, columns). Cells are numbered by layer, row and column.
        cells: their number, about 2.13 a pixel.
        spikes: the budget as a number of cells. Assigning to either changes the other.
    """

    shapes: list[tuple[int, int]]
    cells: int
    spikes: int
    budget: float = 0.0  # The first release saved only `spikes`.
    _cells: Cells
    _option_checks: ClassVar = {
        "size": lambda _, size: check_size(size),
        "budget": _budget,
        "kernels": _kernels,
        "spikes": whole_from(1),
    }

    def __init__(
        self,
        size: tuple[int, int],
        duration: float = 10.0,
        dt: float = 1.0,
        *,
        budget: float = 0.05,
        kernels: Literal["small", "large"] = "small",
        correct: bool = True,
    ) -> None:
        super().__init__(duration, dt)
        self.budget, self.correct = budget, correct
        self.size, self.kernels = size, kernels

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("size", "kernels", "budget", "spikes") or "size" not in vars(self):
            super().__setattr__(name, value)
            return
        value = self._option_checks[name](name, value)
        if name == "spikes":
            name, value = "budget", _budget("budget", value / self.cells)
        # Everything is worked out first, so that a refusal changes nothing.
        own = {**vars(self), "budget": self.budget or self.spikes / self.cells, name: value}
        if name != "budget":
            own["_cells"] = cells = Cells(KERNELS[own["kernels"]], own["size"])
            own.update(shapes=cells.shapes, cells=cells.starts[-1])
        vars(self).update(own, spikes=max(round(own["budget"] * own["cells"]), 1))

    def encode(self, images: Tensor) -> RankCode:
        """Return (cells, values), each [..., spikes], in order of firing.

        `images` [..., height, width] may have any scale. Unused ranks hold the cell −1 and the
        value 0.
        """
        images = checked("images", images).detach()
        self._check_size(images)
        exact = images.cpu().double()
        cells, values = self._choose(exact - exact.mean((-2, -1), keepdim=True))
        return RankCode(cells.to(images.device), values.to(images))

    def decode(self, cells: Tensor, values: Tensor) -> Tensor:
        """Rebuild images [..., height, width] as Σ value·K. They lack the originals' means.

        Args:
            cells: the cells [..., n] of a code, or of its first n ranks.
            values: the code's own [..., n]; or, for a receiver that knows only the order, a table
                [n] of mean values by rank, such as `encode(other_images).values.mean(0)`.
        """
        values = checked("values", values)
        if not torch.is_tensor(cells) or cells.is_floating_point() or cells.ndim == 0:
            raise TypeError("cells must be a tensor of indices, [..., n], as encode gives them")
        if values.shape not in (cells.shape, cells.shape[-1:]):
            raise ValueError(
                f"for cells {list(cells.shape)}, values must be of that shape or a table "
                f"[{cells.shape[-1]}], not {list(values.shape)}"
            )
        if ((cells < -1) | (cells >= self.cells)).any():
            raise ValueError(
                f"cells must be from -1 to {self.cells - 1}; decode them with a RankOrder of the "
                "same size as the one that encoded them"
            )
        index, terms = cells.cpu().long(), values.cpu().double().expand(cells.shape)
        dense = terms.new_zeros(*cells.shape[:-1], 1 + self.cells).scatter_add(-1, index + 1, terms)
        images = self._cells.image(dense.view(-1, 1 + self.cells)[:, 1:])
        return images.view(*cells.shape[:-1], *self.size).to(values)

    def _encode(self, x: Tensor) -> Tensor:
        cells, values = self.encode(x)
        steps = count_steps(self.duration, self.dt)
        require_room(steps, values.new_empty(()).expand(*cells.shape[:-1], self.cells))
        raster = values.new_zeros(steps, *cells.shape[:-1], self.cells)
        *sample, rank = fired = (cells >= 0).nonzero(as_tuple=True)
        raster[rank * steps // self.spikes, *sample, cells[fired]] = 1
        return raster

    def _check_size(self, images: Tensor) -> None:
        if images.shape[-2:] != self.size:
            raise ValueError(
                f"this rank-order code is for images of {self.size[0]}×{self.size[1]}, but got "
                f"{list(images.shape)}; resize them, or build it with their size"
            )

    def _choose(self, images: Tensor) -> RankCode:
        count, remedy = images.shape[:-2].numel(), "encode fewer at once"
        require_memory(32 * count * self.cells, f"the codes of {count:,} images", remedy)
        responses = self._cells.responses(images.cpu().double().reshape(-1, *self.size))
        code = self._cells.choose(responses, self.spikes, self.correct)
        return RankCode(*(each.reshape(*images.shape[:-2], self.spikes) for each in code))


class RankOrderCamera(Camera):
    """A camera that sends what is new in each frame as a `RankOrder` code (Pineda García 2019).

    It turns frames [frames, batch, height, width] in [0, 1] into spikes [steps, batch, cells]. Its
    reference R starts at 0. For each frame I it sends the code of I − mean(I) − R, spread over the
    frame's steps by rank, and then R ← retention·R + the decoded code. So a still image sharpens
    from frame to frame. Inside `st.carry` the reference and the clock continue.

    Args:
        size, budget, kernels: as for `RankOrder`; the budget is for each frame.
        frame_rate, dt, retention: as for `EventCamera`.

    Attributes:
        coder: the `RankOrder`, with the layers' shapes and `decode`.
    """

    def __init__(
        self,
        size: tuple[int, int],
        frame_rate: float = 100.0,
        dt: float = 1.0,
        *,
        budget: float = 0.05,
        retention: float = 0.99,
        kernels: Literal["small", "large"] = "small",
    ) -> None:
        super().__init__(frame_rate, dt, retention)
        self.coder = RankOrder(size, 1000 / frame_rate, dt, budget=budget, kernels=kernels)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("size", "budget", "kernels"):
            setattr(self.coder, name, value)
            return
        super().__setattr__(name, value)
        if name in ("frame_rate", "dt") and "coder" in self._modules:
            self.coder.duration, self.coder.dt = 1000 / self.frame_rate, self.dt

    def encode(self, frames: Tensor) -> RankCode:
        """Return each frame's (cells, values), both [frames, batch, spikes], not a raster."""
        frames = self._checked(frames)
        cells, values = self._codes(frames)
        return RankCode(cells, values.to(frames.dtype))

    def _checked(self, frames: Tensor) -> Tensor:
        frames = super()._checked(frames)
        self.coder._check_size(frames)
        return frames

    def _shape(self, frames: Tensor) -> tuple[int, ...]:
        return (self.coder.cells,)

    def _difference(self, frame: Tensor, reference: Tensor) -> Tensor:
        exact = frame.double()
        return exact - exact.mean((1, 2), keepdim=True) - reference

    def _events(self, frames: Tensor, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cells = self._codes(frames).cells
        frame, sample, rank = fired = (cells >= 0).nonzero(as_tuple=True)
        step = edges[frame] + rank * edges.diff()[frame] // self.coder.spikes
        return step, sample, cells[fired]

    def _codes(self, frames: Tensor) -> RankCode:
        frames = _widened(frames)
        values = frames.new_empty(*frames.shape[:2], self.coder.spikes)
        cells = torch.empty_like(values, dtype=torch.long)
        reference = self._state().get("reference", frames.new_zeros(frames.shape[1:])).to(frames)
        for index, frame in enumerate(frames):
            cells[index], values[index] = self.coder._choose(self._difference(frame, reference))
            reference = self.retention * reference + self.coder.decode(cells[index], values[index])
        if len(frames):
            self._advance(len(frames), reference=reference)
        return RankCode(cells, values)
