"""PyTorch's sparse tensors, some of whose backward passes have no derivative.

Those are the constructors', and that of ``values()`` in the compressed layouts. PyTorch does not
say so: a second derivative through one lacks terms, in silence.
"""

from typing import Any

import numpy as np
import torch

from ..._base.types import Array, Unchecked
from ._pattern import Pattern


def _was_constructed(matrix: Array) -> bool:
    """Whether autograd has followed its values into a constructor, since they were last dense."""
    pending, seen = [matrix.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        if node.name().startswith(("SparseCooTensor", "SparseCompressedTensor")):
            return True
        seen.add(node)
        if not node.name().startswith(("ToSparse", "_Construct")):
            pending += [parent for parent, _ in node.next_functions]
    return False


def _refuse_a_second_derivative(gradient: Array) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "PyTorch has no second derivative through making a sparse tensor, or through the "
            "values of a CSR or CSC one. Leave out create_graph, let a COO tensor itself be the "
            "parameter, or pass a dense cost with inf at the pairs that are forbidden."
        )


def values_of(matrix: Array) -> Array:
    values = matrix.values()
    if values.requires_grad and (matrix.layout != torch.sparse_coo or _was_constructed(matrix)):
        values.register_hook(_refuse_a_second_derivative)
    return values


def _make_tensor(layout: str, indices: Unchecked, pattern: Pattern, values: Array) -> Array:
    major, minor = (torch.tensor(x, dtype=torch.int64, device=values.device) for x in indices)
    shape = tuple(pattern.shape)
    if layout == "coo":
        places = torch.stack([major, minor])
        return torch.sparse_coo_tensor(places, values, shape, check_invariants=False).coalesce()
    make = getattr(torch, f"sparse_{layout}_tensor")
    return make(major, minor, values, shape, check_invariants=False)


class _Construct(torch.autograd.Function):
    """With a backward pass of operations that have derivatives."""

    @staticmethod
    def forward(
        ctx: Any, layout: str, indices: Unchecked, pattern: Pattern, values: Array
    ) -> Array:
        ctx.pattern = pattern
        return _make_tensor(layout, indices, pattern, values.detach())

    @staticmethod
    def backward(ctx: Any, cotangent: Array) -> tuple[Array, ...]:
        pattern, device = ctx.pattern, cotangent.device
        if cotangent.layout == torch.strided:
            rows, columns = (torch.tensor(x, device=device) for x in pattern.ends)
            return None, None, None, cotangent[rows, columns]
        if cotangent.layout == torch.sparse_coo:
            cotangent = cotangent.coalesce()
        else:
            _refuse_a_second_derivative(cotangent)
        stored = cotangent.detach().to_sparse_coo()._indices().numpy(force=True)
        # A pair that the pattern lacks is at -1, and so goes to a last place that is cut off.
        entries = torch.tensor(pattern.entries_at(*stored) % (pattern.count + 1), device=device)
        zeros = torch.zeros(pattern.count + 1, dtype=cotangent.dtype, device=device)
        return None, None, None, zeros.index_add(0, entries, cotangent.values())[:-1]


def sparse_tensor(
    layout: str, indices: tuple[np.ndarray, np.ndarray], pattern: Pattern, values: Array
) -> Array:
    """``indices`` are as that layout's constructor takes them."""
    make = _Construct.apply if values.requires_grad else _make_tensor
    return make(layout, indices, pattern, values)
