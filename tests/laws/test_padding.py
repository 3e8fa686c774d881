"""Empty bins, anywhere and with any finite numbers in their places, change no result."""

import sys

import numpy as np
from hypothesis import strategies as st

from .problems import GRIDS, for_each_side, on_bins, reindexed
from .running import assert_close, law

FILLERS = [0.0, 1e3, 1e9, -1e18, 1e30, 1e200, sys.float_info.max, -sys.float_info.max]
LONGEST_GRID = 1e149  # beyond which a Grid refuses its coordinates


def has_empty_bins(case):
    """A barycenter is free to fill any of its own bins, and on one space those are all the bins."""
    one_space = case.kind in GRIDS or (
        case.operation.symmetric and case.kind in ("matrix", "sparse")
    )
    return len(case.operation.sides) == 2 or (case.operation.sides and not one_space)


@law("padding", has_empty_bins)
def test_padding_changes_no_result(case, draw):
    def with_gaps(size):
        gaps = draw(st.lists(st.integers(0, size), min_size=1, max_size=4), "before the bins")
        return np.insert(np.arange(size), gaps, -1)

    problem, route, filler = draw.problem(), draw.route(), draw.one_of(FILLERS, "filler")
    filler = np.clip(filler, -LONGEST_GRID, LONGEST_GRID) if case.kind in GRIDS else filler
    places = for_each_side(problem, with_gaps)
    places = {side: places[side] for side in case.operation.sides}
    if problem.kind == "sparse":
        places = {
            side: places.get(side, np.arange(size)) for side, size in problem.sizes.items() if side
        }
    wanted = case.run(problem, route)
    found = case.run(on_bins(problem, places, filler), route)

    full = {side: np.flatnonzero(x >= 0) for side, x in places.items()}
    for field in case.fields:
        assert not np.isnan(found[field.name]).any(), field.name
        if field.at_empty_bins is not None:
            kept = reindexed(found[field.name], field.axes, full, 0.0)
            restored = reindexed(kept, field.axes, places, field.at_empty_bins)
            assert_close(f"{field.name} at empty bins", found[field.name], restored, 0)
    for field in case.unique_fields():
        kept, before = reindexed(found[field.name], field.axes, full, 0.0), wanted[field.name]
        if field.centred and problem.balanced:
            kept = kept - kept.mean()
        assert_close(field.name, kept, before, case.operation.accuracy)
    if "n_iter" in found:
        assert found["n_iter"] <= 2 * wanted["n_iter"] + 20
