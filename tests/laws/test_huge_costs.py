"""A huge cost that the optimum can avoid acts as inf. Any other gives the answer, or a warning."""

import sys
import warnings

import numpy as np

import otsharp

from .problems import CLOUDS, COLUMNS, ROWS, on_bins
from .running import assert_close, assert_same, law

HUGE = [1e9, 1e18, 1e32, 3.4e38, 1e200, sys.float_info.max]
FAR = [1e3, 1e5, 1e9, 1e30]  # coordinates
NEAR = 300.0  # one at which no mass crosses, and which costs no digits that count


def has_a_matrix(case):
    return "cost" in case.operation.arrays(case.kind)


def with_entries(problem, places, size):
    cost = problem.cost.copy()
    cost[places] = size
    return problem.having(cost=np.maximum(cost, cost.T) if problem.one_space else cost)


def is_a_barycenter(case):
    return len(case.operation.sides) < 2


@law("huge costs", has_a_matrix)
def test_entries_that_the_optimum_avoids_act_as_inf(case, draw):
    problem = draw.problem()
    i, j = draw.rng.choice(min(problem.cost.shape), 2, replace=False)
    huge = with_entries(problem, (i, j), draw.one_of(HUGE, "size"))
    # A fused alignment takes no inf, and at this cost it moves no mass either.
    forbidden = with_entries(problem, (i, j), 1e3 if case.operation.within else np.inf)
    if problem.kind == "sparse":
        everywhere = problem.allowed | True
        huge, forbidden = huge.replace(allowed=everywhere), forbidden.replace(allowed=everywhere)
    route, fields = draw.route(), [x for x in case.unique_fields() if x.name != "log_plan"]
    assert_same(case, case.run(huge, route, fields), case.run(forbidden, route, fields), fields)


def unless_it_warns(case, problem, route, fields):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        found = case.run(problem, route, fields)
    return None if caught else found


def must_move_everything(case):
    return (
        has_a_matrix(case) and case.variant in ("entropic", "exact") and not is_a_barycenter(case)
    )


@law("huge costs: paid", must_move_everything)
def test_a_row_of_huge_costs_is_paid_or_warned_of(case, draw):
    """A constant in a row changes no plan, and adds its product with the mass to the value."""
    problem, size = draw.problem(), draw.one_of(HUGE, "size")
    fields = [x for x in case.unique_fields() if x.meaning in ("plan", "sharp", "exact value")]
    if not fields or problem.one_space:
        return
    found = unless_it_warns(case, with_entries(problem, 0, size), draw.route(), fields)
    for field in fields if found else ():
        if field.meaning == "plan":
            assert_close("its rows", found[field.name].sum(axis=1), problem.a, 1e-6)
            assert_close("its columns", found[field.name].sum(axis=0), problem.b, 1e-6)
        else:
            assert_close(field.name, found[field.name] / size, problem.a[0], 1e-5)


def takes_a_distant_point(case):
    """Under a cosine none is far, and along a line that `sliced` draws it may be near."""
    far = case.kind in (*CLOUDS, "function") and case.kind != "cosine"
    plain = "a" in case.operation.inputs and "weights" not in case.operation.inputs
    return far and plain


@law("huge costs: a distant point", takes_a_distant_point)
def test_a_distant_point_that_both_clouds_have_stays_or_is_warned_of(case, draw):
    problem = draw.problem(coarse=True)  # whose totals are equal without rounding

    def with_point_at(place):
        places = {side: np.append(np.arange(problem.sizes[side]), -1) for side in (ROWS, COLUMNS)}
        padded = on_bins(problem, places, place)
        a, b = (np.append(masses, 2.0) for masses in (problem.a, problem.b))
        more = {"mass": problem.mass + 2} if "mass" in problem.arrays else {}
        return padded.having(a=a, b=b, **more)

    meanings = "sharp", "regularized", "divergence", "exact value"
    meanings += () if problem.exact else ("plan",)  # since coarse costs tie
    fields = [x for x in case.unique_fields() if x.meaning in meanings]
    if not fields:
        return
    wanted = case.run(with_point_at(NEAR), "small", fields)
    found = unless_it_warns(case, with_point_at(draw.one_of(FAR, "place")), draw.route(), fields)
    if found:
        assert_same(case, found, wanted, fields, max(case.operation.accuracy, 1e-5))
