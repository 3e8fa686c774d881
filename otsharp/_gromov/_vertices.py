"""The gradient ``linear - 2 alpha (X T Yᵀ + Xᵀ T Y)`` at a plan T that is a vertex, in NumPy.

A vertex has under n + m entries, so T Yᵀ is a sparse product. The gradient is linear in T, and late
steps change few rows. So one problem adds the term for T's change to the last gradient, which takes
only those rows' columns of X.
"""

from typing import cast

import numpy as np

from .._base.types import Array
from ._quadratic import OnPlan
from ._sides import Matrix

_SPARSE_FROM = 1 << 14  # entries in all plans, from which a sparse product repays its setting up


def is_quicker(form: OnPlan, plan: Array) -> bool:
    large = type(plan) is np.ndarray and plan.size >= _SPARSE_FROM
    return large and all(isinstance(side, Matrix) for side in form.within)


def gradient(form: OnPlan, plan: np.ndarray, last: tuple[Array, Array] | None) -> np.ndarray:
    """``last`` is any earlier plan, and its gradient."""
    items, n, m = plan.shape
    if last is None or items > 1 or np.count_nonzero(last[0]) > n + m:
        places = np.flatnonzero(plan)
        linear = form.linear and form.linear.value
        return _plus_term(linear, form, plan.shape, places, plan.take(places), None)
    before, known = last
    places = np.flatnonzero(plan != before)
    change = plan.take(places) - before.take(places)
    return _plus_term(known, form, plan.shape, places, change, np.unique(places // m))


def _plus_term(
    found: Array,
    form: OnPlan,
    shape: tuple[int, ...],
    places: np.ndarray,
    values: np.ndarray,
    only_rows: np.ndarray | None,
) -> np.ndarray:
    """Add the term of the plans that have these ``values`` at these flat ``places``."""
    from scipy.sparse import csr_array

    (items, n, m), (x, y) = shape, (cast(Matrix, side) for side in form.within)
    own_x, own_y = x.values.value, y.values.value
    # The factors (Aᵀ, B) of each term A T B. If both are symmetric, the two terms are equal.
    symmetric = x.symmetric and y.symmetric
    factors = [(own_x, own_y)] if symmetric else [(own_x.mT, own_y.mT), (own_x, own_y)]

    # All the plans as one matrix, row under row. Where each has its own Y, it has its own columns.
    rows, columns = np.divmod(places, m)
    columns += rows // n * m if len(own_y) > 1 else 0
    kept = np.arange(items * n) if only_rows is None else only_rows
    starts = np.searchsorted(rows, np.append(kept, items * n))
    weighted = values * (-4 * form.alpha / len(factors))
    plans = csr_array((weighted, columns, starts), (len(kept), len(own_y) * m))
    for first, second in factors:
        right = (plans @ second.reshape(-1, m)).reshape(items, -1, m)
        term = x.multiply((first if only_rows is None else first[:, kept]).mT, right)
        found = term if found is None else np.add(term, found, out=term)
    return found
