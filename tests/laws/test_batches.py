"""An item gets the result that it gets alone, whatever its neighbours."""

import numpy as np
from hypothesis import strategies as st

from .problems import COSTS, MASSES, POINTS, stacked
from .running import assert_close, law


def may_differ(case, problem):
    """The arrays that can have a batch axis. SciPy's sparse matrices have none."""
    fixed = *case.operation.unbatched, "price", *["cost"] * (case.kind == "sparse")
    return [name for name in problem.arrays if name not in (*fixed, "direction")]


def summed_over_items(field, names):
    """A gradient has the shape of its argument, so that in a shared one is a sum."""
    wrt = field.meaning.partition(" in ")[2]
    return wrt and not ({"cost", "x", "y"} if wrt == "cost" else {wrt}) & {*names}


@law("batches")
def test_an_item_gets_what_it_gets_alone(case, draw):
    sizes = draw.sizes()
    first, *others = (case.problem(draw.rng, *sizes, empty=k > 0) for k in range(3))
    choices = may_differ(case, first)
    shared = draw(st.sets(st.sampled_from(choices[1:])), "shared") if choices[1:] else ()
    names = [name for name in choices if name not in shared]
    items = [first, *(first.having(**{k: x.arrays[k] for k in names}) for x in others)]
    # One neighbour is in another unit, and another at its own reg.
    unit = draw.one_of([1.0, 1e-3, 4.0], "a neighbour's unit")
    items[1] = items[1].having(
        **{k: items[1].arrays[k] * unit for k in names if k in (*COSTS, *POINTS)}
    )
    items[2] = items[2].having(**{k: 2 * items[2].arrays[k] for k in names if k == "reg"})
    if {"a", "b"} <= {*names} and "mass" not in first.arrays:
        items[2] = items[2].having(**{k: 3 * items[2].arrays[k] for k in names if k in MASSES})
    if "direction" in first.arrays:
        items = [
            x.having(direction=x.a * np.roll(x.a, 1) - np.roll(x.a * np.roll(x.a, 1), -1))
            for x in items
        ]
        names.append("direction")

    fields, route = case.unique_fields(), draw.route()
    found = case.run(stacked(items, names), route, fields)
    alone = [case.run(x, route, fields) for x in items]
    for field in fields:
        wanted = np.stack([x[field.name] for x in alone])
        wanted = wanted.sum(axis=0) if summed_over_items(field, names) else wanted
        assert_close(field.name, found[field.name], wanted, case.operation.accuracy)
