"""Reordering, swapping, scaling and shifting change a result only as the mathematics says."""

import numpy as np
from hypothesis import strategies as st

from .problems import (
    CLOUDS,
    COLUMNS,
    COSTS,
    GRIDS,
    MASSES,
    POINTS,
    ROWS,
    TABLES,
    for_each_side,
    on_bins,
    reindexed,
    swapped,
)
from .running import assert_close, assert_same, law

# The power of a length that each kind of cost is.
DEGREES = {"matrix": 1, "sparse": 1, "sqeuclidean": 2, "line": 2, "euclidean": 1, "cityblock": 1}


def problem_of(draw):
    return draw.problem(empty=draw(st.booleans(), "an empty bin"))


@law("reordering")
def test_reordering_the_bins_reorders_the_results(case, draw):
    problem, fields = problem_of(draw), case.unique_fields()
    places = for_each_side(problem, draw.rng.permutation)
    wanted = case.run(problem)
    wanted = {x.name: reindexed(wanted[x.name], x.axes, places, np.nan) for x in fields}
    assert_same(case, case.run(on_bins(problem, places), draw.route()), wanted, fields)


@law("swapping")
def test_swapping_the_sides_mirrors_the_results(case, draw):
    # At reg=0, the duals of two empty bins are made feasible one side after the other.
    problem = draw.problem(empty=not case.variant.startswith("exact") and draw(st.booleans()))
    wanted, found = case.run(problem), case.run(swapped(problem), draw.route())
    for field in (x for x in case.unique_fields() if x.mirror):
        mirrored = found[field.mirror]
        mirrored = mirrored.T if field.axes in [(ROWS, COLUMNS), (None, None)] else mirrored
        assert_close(field.name, mirrored, wanted[field.name], case.operation.accuracy)


def times(problem, factor, names):
    return problem.having(**{k: factor * x for k, x in problem.arrays.items() if k in names})


def in_another_unit(case, problem, factor):
    """Costs within a side, and so their points, grow by the root of the objective's factor."""
    within = factor**0.5 if case.operation.within else factor
    problem = times(times(problem, factor, ("cost", "reg", "price")), within, COSTS[1:])
    if problem.kind == "function":
        return problem.replace(metric=lambda x, y, own=problem.metric: within * own(x, y))
    if problem.kind in GRIDS:
        unit = within ** (1 if "cityblock" in case.kind else 0.5)
        return problem.replace(
            ticks=unit * problem.ticks, second_axis=unit * np.array(problem.second_axis)
        )
    return times(problem, within ** (1 / DEGREES[problem.kind]), POINTS)


@law("scaling the costs", lambda case: case.kind != "cosine")  # which has no unit
def test_a_unit_of_cost_scales_the_results(case, draw):
    problem, factor = problem_of(draw), draw.one_of([1e-12, 1e-3, 7.0, 1e12], "factor")
    wanted, found = (
        case.run(problem),
        case.run(in_another_unit(case, problem, factor), draw.route()),
    )
    fields = [x for x in case.unique_fields() if x.cost_power is not None]
    found = {x.name: found[x.name] / factor**x.cost_power for x in fields}
    assert_same(case, found, wanted, fields)


def is_homogeneous(case):
    """The entropy of an unbalanced plan is relative to a⊗b, which grows as the masses squared."""
    return "unbalanced" not in case.variant and "held" not in case.variant


@law("scaling the masses", is_homogeneous)
def test_a_unit_of_mass_scales_the_results(case, draw):
    problem, factor = problem_of(draw), draw.one_of([1e-20, 1e-3, 7.0, 1e12], "factor")
    scaled = times(problem, factor, (*MASSES, "mass"))
    if case.operation.within:  # whose quadratic term has the masses twice
        scaled = times(scaled, factor, ("cost", "reg"))
    wanted, found = case.run(problem), case.run(scaled, draw.route())
    fields = [x for x in case.unique_fields() if x.mass_power is not None]
    found = {x.name: found[x.name] / factor**x.mass_power for x in fields}
    assert_same(case, found, wanted, fields)


def can_shift(case):
    """A matrix can, unless the plan's mass answers to its level."""
    if case.kind in TABLES:
        return is_homogeneous(case)
    return case.kind != "cosine"


@law("shifting", can_shift)
def test_moving_the_origin_changes_only_what_is_measured_from_it(case, draw):
    problem, shift = problem_of(draw), draw.one_of([-3.0, 100.0, -1000.0], "shift")
    fields = case.unique_fields()
    if case.kind in GRIDS:
        shifted = problem.replace(ticks=problem.ticks + shift)
        shifted = shifted.replace(second_axis=np.add(problem.second_axis, shift))
        if "new_x" in problem.arrays:
            shifted = shifted.having(new_x=problem.new_x + shift)
    else:
        names = POINTS if case.kind in (*CLOUDS, "function") else COSTS
        shifted = problem.having(**{k: x + shift for k, x in problem.arrays.items() if k in names})
    wanted, found = case.run(problem), case.run(shifted, draw.route())
    for field in fields:
        difference = found[field.name] - np.where(
            np.isfinite(wanted[field.name]), wanted[field.name], 0
        )
        if field.meaning in ("map", "points"):
            found[field.name] = found[field.name] - shift
        elif case.kind in TABLES and field.cost_power and field.name != "hvp":
            # By the same number everywhere, which for a value is the shift times the plan's mass.
            level = difference[np.isfinite(difference)].mean()
            if not any(field.axes):
                moved = 0 if "divergence" in field.meaning else moved_mass(case, problem)
                assert_close(field.name, level / shift, moved, case.operation.accuracy)
            found[field.name] = found[field.name] - level
    assert_same(case, found, wanted, fields)


def moved_mass(case, problem):
    if case.operation.within:  # whose costs within the sides count only by their differences
        return problem.a.sum() / 2 * ("cost" in problem.arrays)
    own = {"Sparse": 1, "SinkhornRegressor": -1}
    return own.get(case.operation.name, problem.arrays.get("mass", 2.0))
