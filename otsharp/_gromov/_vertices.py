"""The gradient ``linear - 2 alpha (X T Yᵀ + Xᵀ T Y)`` at a plan T that is a vertex, in NumPy.

A vertex has under n + m entries, so T Yᵀ is a sparse product. The gradient is linear in T, and late
steps change few rows. So one problem adds the term for T's change to the last gradient, which takes
only those rows' columns of X.
"""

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
        linear = None if form.linear is None else form.linear.value
        return _plus_term(linear, form, plan.shape, places, plan.take(places), only_rows=None)
    last_plan, last_gradient = last
    places = np.flatnonzero(plan != last_plan)
    change = plan.take(places) - last_plan.take(places)
    rows = np.unique(places // m)
    return _plus_term(last_gradient, form, plan.shape, places, change, only_rows=rows)


def _plus_term(
    total: Array,
    form: OnPlan,
    shape: tuple[int, ...],
    places: np.ndarray,
    values: np.ndarray,
    only_rows: np.ndarray | None,
) -> np.ndarray:
    """Add the term of the plans that have these ``values`` at these flat ``places``."""
    from scipy.sparse import csr_array

    items, n, m = shape
    x, y = form.within
    assert isinstance(x, Matrix) and isinstance(y, Matrix)  # as `is_quicker` has checked
    x_costs, y_costs = x.values.value, y.values.value
    # The factors (Aᵀ, B) of each term A T B. If both are symmetric, the two terms are equal.
    symmetric = x.symmetric and y.symmetric
    factors = [(x_costs, y_costs)] if symmetric else [(x_costs.mT, y_costs.mT), (x_costs, y_costs)]

    # All the plans as one matrix, row under row. Where each has its own Y, it has its own columns.
    rows, columns = np.divmod(places, m)
    if len(y_costs) > 1:
        columns += rows // n * m
    kept = np.arange(items * n) if only_rows is None else only_rows
    starts = np.searchsorted(rows, np.append(kept, items * n))
    weighted = values * (-4 * form.alpha / len(factors))
    plans = csr_array((weighted, columns, starts), (len(kept), len(y_costs) * m))
    for first, second in factors:
        right = (plans @ second.reshape(-1, m)).reshape(items, -1, m)
        term = x.multiply((first if only_rows is None else first[:, kept]).mT, right)
        total = term if total is None else np.add(term, total, out=term)
    return total
