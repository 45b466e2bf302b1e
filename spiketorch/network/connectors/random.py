"""Random sparse patterns, at a cost in proportion to the synapses that they make."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch._core.memory_guard import require_synapse_memory
from spiketorch.network.connectors.base import (
    Ends,
    Rows,
    SparseConnector,
    checked_probability,
    whole_number,
)

_DRAWS_AT_ONCE = 1 << 21
_SORTED_AT_ONCE = 1 << 16


class FixedProbability(SparseConnector):
    """Joins each pair with probability `p`, independently.

    Args:
        self_connections: whether a neuron may be joined to itself.
        generator: the source of randomness; torch's default if None.
    """

    def __init__(
        self, p: float, *, self_connections: bool = True, generator: torch.Generator | None = None
    ) -> None:
        self.p, self.self_connections = checked_probability(p), self_connections
        self._generator = generator

    def _draw(self, ends: Ends) -> Rows:
        pairs = ends.sources * ends.targets
        require_synapse_memory(round(pairs * self.p), bytes_each=8)
        counts = torch.zeros(ends.sources, dtype=torch.int64)
        pieces = [torch.empty(0, dtype=torch.int32)]
        last = -1
        while self.p and last < pairs:
            chosen = self._choose_after(last, pairs)
            last, chosen = int(chosen[-1]), chosen[chosen < pairs]
            source = chosen // ends.targets
            target = chosen - source * ends.targets
            if not self.self_connections and ends.diagonal is not None:
                kept = target != source + ends.diagonal
                source, target = source[kept], target[kept]
            counts += source.bincount(minlength=ends.sources)
            pieces.append(target.int())
        return Rows(counts, torch.cat(pieces))

    def _choose_after(self, last: int, pairs: int) -> Tensor:
        """The numbers of the next pairs to join. The gaps between them are geometric."""
        draws = min(_DRAWS_AT_ONCE, round((pairs - last) * self.p * 1.05) + 16, 2**62 // pairs)
        uniform = torch.rand(draws, dtype=torch.float64, generator=self._generator)
        per_pair = math.log1p(-self.p) if self.p < 1 else -math.inf
        skipped = uniform.neg_().log1p_().div_(per_pair).clamp_(max=pairs).long()
        return skipped.add_(1).cumsum_(0).add_(last)

    def __repr__(self) -> str:
        return f"FixedProbability({self.p:g})"


class FixedInDegree(SparseConnector):
    """Gives each target `degree` different sources, all choices being equally likely.

    The other arguments are those of `FixedProbability`.
    """

    def __init__(
        self,
        degree: int,
        *,
        self_connections: bool = True,
        generator: torch.Generator | None = None,
    ) -> None:
        self.degree = whole_number("the in-degree", degree, at_least=0)
        self.self_connections, self._generator = self_connections, generator

    def _draw(self, ends: Ends) -> Rows:
        itself = torch.full((ends.targets, 1), -1)
        if not self.self_connections and ends.diagonal is not None:
            itself = torch.arange(ends.targets)[:, None] - ends.diagonal
        on_offer = ends.sources - int(((itself >= 0) & (itself < ends.sources)).any())
        if self.degree > on_offer:
            raise ValueError(
                f"an in-degree of {self.degree} is more than the {on_offer} different sources that "
                "a target can have; lower it, or list repeated pairs with st.EdgeList"
            )
        require_synapse_memory(ends.targets * self.degree, bytes_each=32)
        is_crowded = 4 * self.degree > ends.sources
        choose = self._by_ranking if is_crowded else self._by_redrawing
        rows = max(1, _DRAWS_AT_ONCE // (ends.sources if is_crowded else max(self.degree, 1)))
        source = torch.cat([choose(part, ends.sources) for part in itself.split(rows)]).flatten()
        target = source.argsort(stable=True).floor_divide_(max(self.degree, 1))
        return Rows(source.bincount(minlength=ends.sources), target.int())

    def _by_ranking(self, itself: Tensor, sources: int) -> Tensor:
        score = torch.rand(len(itself), sources, dtype=torch.float64, generator=self._generator)
        score[torch.arange(sources) == itself] = -1
        return score.topk(self.degree, sorted=False).indices.int()

    def _by_redrawing(self, itself: Tensor, sources: int) -> Tensor:
        chosen = torch.empty(len(itself), self.degree, dtype=torch.int32)
        rows = torch.arange(len(itself))
        redraw = torch.ones_like(chosen, dtype=torch.bool)
        while len(rows):
            part = chosen[rows]
            part[redraw] = part.new_empty(int(redraw.sum())).random_(
                sources, generator=self._generator
            )
            chosen[rows] = part = part.sort(dim=1).values
            redraw = part == itself[rows]
            redraw[:, 1:] |= part[:, 1:] == part[:, :-1]
            rows, redraw = rows[redraw.any(1)], redraw[redraw.any(1)]
        return chosen

    def __repr__(self) -> str:
        return f"FixedInDegree({self.degree})"


class FixedTotal(SparseConnector):
    """Makes exactly `n` synapses. Each is drawn independently, so a pair may be joined twice.

    All pairs are equally likely. To join a share p of N pairs at least once, take
    n = log(1 − p) / log(1 − 1/N). The other arguments are those of `FixedProbability`.
    """

    def __init__(
        self, n: int, *, self_connections: bool = True, generator: torch.Generator | None = None
    ) -> None:
        self.n = whole_number("the number of synapses", n, at_least=0)
        self.self_connections, self._generator = self_connections, generator

    def _draw(self, ends: Ends) -> Rows:
        require_synapse_memory(self.n, bytes_each=8)
        itself = torch.full((ends.sources,), ends.targets)  # which is no target
        if not self.self_connections and ends.diagonal is not None:
            itself = torch.arange(ends.sources) + ends.diagonal
            itself[itself < 0] = ends.targets
        # The pairs on offer are numbered source by source.
        first_pair = pad((ends.targets - (itself < ends.targets).long()).cumsum(0), (1, 0))
        if self.n and not first_pair[-1]:
            raise ValueError(
                f"{self!r} could only join one neuron to itself; pass self_connections=True, or "
                "use more neurons"
            )
        counts = torch.zeros(ends.sources, dtype=torch.int64)
        targets, done = torch.empty(self.n, dtype=torch.int32), 0
        for chosen in self._sorted_pairs(int(first_pair[-1])):
            low, high = torch.searchsorted(first_pair, chosen[[0, -1]], right=True).tolist()
            sources = slice(low - 1, high)
            each = torch.searchsorted(chosen, first_pair[low - 1 : high + 1]).diff()
            chosen -= first_pair[sources].repeat_interleave(each)
            if not self.self_connections:
                chosen += chosen >= itself[sources].repeat_interleave(each)
            counts[sources] += each
            targets[done : done + len(chosen)] = chosen
            done += len(chosen)
        return Rows(counts, targets)

    def _sorted_pairs(self, pairs: int) -> Iterator[Tensor]:
        """`n` numbers below `pairs`, in pieces. Each range takes a binomial share of those left."""
        left, start = self.n, 0
        width = max(pairs * _SORTED_AT_ONCE // max(self.n, 1), 1)
        while left:
            width = min(width, pairs - start)
            odds = torch.tensor([left, width / (pairs - start)], dtype=torch.float64)
            if count := int(torch.binomial(odds[0], odds[1], generator=self._generator)):
                # From 63 bits: `random_(width)` may use 32, and then favours low numbers.
                chosen = torch.empty(count, dtype=torch.int64).random_(generator=self._generator)
                chosen.remainder_(width).add_(start).numpy().sort()  # far quicker than torch's
                yield chosen
            left, start = left - count, start + width

    def __repr__(self) -> str:
        return f"FixedTotal({self.n})"
