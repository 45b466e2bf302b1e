"""Synapses that the user lists, as indices or as a sparse matrix."""

from __future__ import annotations

import sys
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor

from spiketorch._core.constants import as_float_tensor, as_tensor
from spiketorch.network.connectors.base import Ends, Rows, SparseConnector


def index_tensor(what: str, values: object) -> Tensor:
    """`values` as a vector of int64 on the CPU."""
    try:
        indices = as_tensor(values).cpu()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{what} must be integers, not {type(values).__name__}") from None
    if indices.ndim != 1:
        raise ValueError(f"{what} must be a vector, but have shape {list(indices.shape)}")
    if len(indices) and (indices.is_floating_point() or indices.dtype == torch.bool):
        raise TypeError(f"{what} must be integers, not {indices.dtype}")
    return indices.long()


def require_in_range(what: str, indices: Tensor, size: int) -> None:
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < size:
        first = int(((indices < 0) | (indices >= size)).nonzero()[0])
        raise ValueError(
            f"{what} must be from 0 to {size - 1}, but entry {first} is {int(indices[first])}"
        )


class EdgeList(SparseConnector):
    """Synapse k joins source `pre[k]` to target `post[k]`, and has weight k and delay k.

    A pair may be listed more than once. Lists sorted by source and then by target run fastest.
    """

    def __init__(self, pre: Any, post: Any) -> None:
        self._pre = index_tensor("the sources of an EdgeList", pre)
        self._post = index_tensor("the targets of an EdgeList", post)
        if len(self._pre) != len(self._post):
            raise ValueError(
                f"an EdgeList needs a target for each source, but has {len(self._pre)} sources "
                f"and {len(self._post)} targets"
            )

    def _draw(self, ends: Ends) -> Rows:
        require_in_range("the sources of an EdgeList", self._pre, ends.sources)
        require_in_range("the targets of an EdgeList", self._post, ends.targets)
        counts, pair = self._pre.bincount(minlength=ends.sources), self._pre * ends.targets
        pair += self._post
        if (pair[1:] >= pair[:-1]).all():
            return Rows(counts, self._post.int())
        order = pair.argsort(stable=True)
        return Rows(counts, self._post.int()[order], order)

    def __repr__(self) -> str:
        return "EdgeList()"


def is_sparse_matrix(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    # Whoever holds a SciPy matrix has imported SciPy.
    scipy = sys.modules.get("scipy.sparse")
    return scipy is not None and bool(scipy.issparse(value))


def matrix_entries(what: str, matrix: Any, ends: Ends, *, adds: bool) -> tuple[Tensor, Tensor]:
    """The stored entries of a [post, pre] matrix: (pre, post) as [2, n], sorted, and the values.

    An entry that is stored twice is the sum of both if `adds`, and otherwise an error.
    """
    if tuple(matrix.shape) != (ends.targets, ends.sources):
        raise ValueError(
            f"{what} has shape {list(matrix.shape)}; "
            f"it must be [{ends.targets}, {ends.sources}] (post, pre)"
        )
    if not isinstance(matrix, Tensor):
        listed = matrix.tocoo()
        post, pre = (torch.tensor(axis).long() for axis in (listed.row, listed.col))
        values = torch.tensor(listed.data)
    elif matrix.requires_grad:
        raise ValueError(
            f"{what} is a sparse matrix that requires gradients; to learn it, pass its values "
            "as an nn.Parameter, with connector=st.EdgeList(pre, post)"
        )
    else:
        listed = matrix.cpu().to_sparse_coo()
        if listed.sparse_dim() != 2:
            raise ValueError(f"{what} must be sparse in both of its dimensions")
        # Unlike the public accessors, these do not need the entries sorted first.
        post, pre = torch_internals.member(listed, "_indices")()
        values = torch_internals.member(listed, "_values")()
    require_in_range(f"the columns of {what}", pre, ends.sources)
    require_in_range(f"the rows of {what}", post, ends.targets)
    values = as_float_tensor(what, values)
    by_source = torch.sparse_coo_tensor(
        torch.stack([pre, post]), values, (ends.sources, ends.targets), check_invariants=False
    ).coalesce()
    if not adds and len(by_source.values()) < len(values):
        raise ValueError(f"{what} stores an entry twice; list repeated pairs with st.EdgeList")
    return by_source.indices(), by_source.values()
