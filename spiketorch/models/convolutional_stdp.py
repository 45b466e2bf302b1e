"""Diehl and Cook's (2015) competition, repeated at every position under shared filters."""

from contextlib import nullcontext
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d

import spiketorch as st
from spiketorch._core.dynamics import Updates
from spiketorch._core.time import check_duration
from spiketorch.models.model import Model, require_synapses
from spiketorch.models.pixels import grey_levels
from spiketorch.models.response import Response

REST = 40.0  # ms of silence after an image in training: two time constants of the trace
_CENTRE, _SURROUND, _REACH = 0.7, 2.0, 3  # pixels
_HZ_A_CONTRAST, _LEAST_CONTRAST = 300.0, 0.03
_POOL, _POOL_STRIDE = 6, 3


class _Floored(st.IF):
    """Inhibition takes it back to zero, and no further."""

    def on_jump(self, state: st.State, jump: Tensor) -> Updates:
        return {"v": torch.clamp(state.v + jump, min=0)}


class ConvolutionalSTDP(Model, st.Network):
    """Filters that learn image features by STDP, with no labels.

    Poisson `pixels`, an ON and an OFF cell at each place, drive the integrate-and-fire `maps`
    through a convolution. The filters at one position race to threshold, and a spike resets them
    all. The winner's filter moves towards the input's recent spikes, w += lr·(x − x_target), where
    the trace x decays in 20 ms. Each filter is kept at unit length.

        net = ConvolutionalSTDP()
        net.present(net.encode(images))  # learns from one after another
        features = net.pool(net.eval().present(net.encode(images)).counts)

    Args:
        filters: the number of maps.
        shape: the images' height and width.
        kernel_size: the filters' side, in pixels.
        threshold: in units of weight.
        lr: the learning rate.
        x_target: the trace below which a weight falls.

    Attributes:
        map_shape: (filters, rows, columns).
    """

    SHOW = 100.0
    """The ms of input for one image."""

    _option_checks: ClassVar = {"SHOW": check_duration}

    def __init__(
        self,
        filters: int = 32,
        *,
        shape: tuple[int, int] = (28, 28),
        kernel_size: int = 5,
        threshold: float = 6.0,
        lr: float = 1e-3,
        x_target: float = 0.1,
    ) -> None:
        super().__init__(dt=1.0)
        convolution = st.Convolution((2, *shape), filters, kernel_size)
        require_synapses(convolution.size, filters, bytes_each=40)  # the rivals
        self.shape, self.map_shape = shape, convolution.output_shape
        self.add("pixels", st.Poisson(), size=2 * shape[0] * shape[1])
        self.add("maps", _Floored(threshold=threshold), size=convolution.size)
        # Skewed, so that the filters differ enough for one to win from the start.
        weight = torch.rand(filters, 2, kernel_size, kernel_size) ** 3
        self.connect(
            "pixels",
            "maps",
            weight=weight / weight.square().sum((1, 2, 3), keepdim=True).sqrt(),
            connector=convolution,
            rule=st.PowerLawSTDP(lr_post=lr, x_target=x_target, mu=0.0, reduction="sum"),
            normalize=st.Normalize(1.0, every=10.0, order=2),
        )
        at_position = torch.arange(convolution.size).view(filters, -1)
        winner, loser = (1 - torch.eye(filters)).nonzero().T
        rivals = st.EdgeList(at_position[winner].flatten(), at_position[loser].flatten())
        self.connect("maps", "maps", weight=-2 * threshold, connector=rivals)

    @property
    def filters(self) -> Tensor:
        """The learned weights [filters, 2, rows, columns], from the ON and the OFF cells."""
        return self.projections["pixels->maps"].weight

    def encode(self, images: Tensor) -> Tensor:
        """Pixels [B, ...] from 0 to 255, as the rates [B, 2·pixels] of ON and OFF cells, in Hz.

        The contrast c is a difference of Gaussians, of σ = 0.7 and 2 pixels, with white as 1. An
        ON cell fires at 300c Hz and an OFF cell at −300c Hz, where |c| exceeds 0.03. On raw pixels
        the filters would all become the same blob.
        """
        levels = grey_levels(images, self.shape[0] * self.shape[1], self.filters)
        offsets = torch.arange(-_REACH, _REACH + 1).to(levels)
        centre, surround = (
            (-(offsets[:, None] ** 2 + offsets**2) / (2 * sigma**2)).exp()
            for sigma in (_CENTRE, _SURROUND)
        )
        on = centre / centre.sum() - surround / surround.sum()
        kernels = torch.stack([on, -on])[:, None]
        contrast = conv2d(levels.view(-1, 1, *self.shape) / 255, kernels, padding=_REACH)
        return (_HZ_A_CONTRAST * contrast * (contrast > _LEAST_CONTRAST)).flatten(1)

    def present(self, rates: Tensor) -> Response:
        """Show each of `rates` [B, 2·pixels] for 100 ms; the counts are [B, neurons of `maps`].

        In training they are shown in turn, each followed by 40 ms of silence. In `eval()` they
        run side by side, from rest.
        """
        rest = REST if self.training else 0.0
        turns = rates[:, None] if self.training else rates[None]
        stimuli = st.Schedule(turns, hold=self.SHOW, rest=rest)
        record = ["pixels.binned", "maps.binned"]
        period = self.SHOW + rest
        with nullcontext() if self.training else st.carry(self):  # whatever the caller carries
            out = self.run(stimuli.duration, {"pixels": stimuli}, record=record, every=period)
        pixels, counts = (out[name].flatten(0, 1) for name in record)
        spikes = counts.sum(1)
        operations = pixels @ self._synapses_from_pixels() + spikes * (len(self.filters) - 1)
        return Response(counts, spikes, operations, out.backend)

    def pool(self, counts: Tensor) -> Tensor:
        """Sum `counts` [B, neurons] in 6×6 windows of each map, 3 apart, into [B, features]."""
        maps = counts.view(-1, *self.map_shape)
        window = min(_POOL, *self.map_shape[1:])
        return avg_pool2d(maps, window, _POOL_STRIDE, divisor_override=1).flatten(1)

    def _synapses_from_pixels(self) -> Tensor:
        every = self.filters.new_ones(1, *self.map_shape)
        return torch.conv_transpose2d(every, torch.ones_like(self.filters)).flatten()
