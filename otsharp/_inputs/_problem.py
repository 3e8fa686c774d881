"""A checked batch of problems, at the site that will solve them."""

from typing import NamedTuple

import numpy as np

from .._backends import Site
from .._base import SIDES, Array, ArrayLike, Pair, Rounding, gather, read
from .._costs import Arrays, Cost, Loaded, Use
from .._solver import Settings
from ._arguments import MAX_ITER, UNKNOWN, Arguments, Options
from ._feasibility import require_feasible
from ._layout import Layout, layout_of
from ._masses import Histograms, read_masses, require_balance


class Problem(NamedTuple):
    site: Site
    arrays: Arrays  # the caller's, detached and without labels
    layout: Layout
    masses: Pair[Histograms]
    costs: Loaded
    reg: float
    tol: float
    least_error: float  # no result is held to more digits than the dtype that it is returned in
    settings: Settings
    rounding: Rounding  # of the results, as they reach the caller

    @property
    def cost(self) -> Cost:
        return self.costs.cost

    def beside(self, name: str, value: ArrayLike) -> Array:
        """Another argument, which must be of the same library. It keeps its labels."""
        if value is None:
            raise TypeError(f"{name} must be an array, got None.")
        rows, columns = self.layout.masses
        owner, array = columns.name if rows == UNKNOWN else "the solution", read(name, value)
        plain = gather({owner: self.site.home.sample, name: array})[0][name]
        return array if isinstance(array, np.ndarray) else plain


def check(arguments: Arguments, options: Options, has_plan: bool = True) -> Problem:
    """Check everything. Without ``has_plan``, not that the masses can be moved onto each other."""
    options, given = options.checked(), arguments.arrays
    plain, home = gather({key.name: array for key, array in given.items()})
    layout, arguments = (
        layout_of(arguments),
        arguments._replace(arrays=dict(zip(given, plain.values()))),
    )
    rounding = arguments.result_rounding or home.rounding
    tol, least_error = options.tol_for(rounding), min(home.rounding.eps, 2.0**-23) / 2
    settings = Settings(max(tol, least_error), options.max_iter or MAX_ITER)
    if tol > 5e-5:
        # What error is left lies along the slowest directions, which a gradient feels the most.
        settings = settings._replace(aim=0.3)
    site, reg = Site(options.backend, home), options.reg
    with site.scope():
        masses = SIDES.map(lambda side: read_masses(site, arguments, layout, side))
        shares = masses.map(
            lambda x: site.xp.reshape(x.shares, (*x.totals.shape, x.shares.shape[1]))
        )
        costs = layout.kind.load(site, arguments.arrays, layout.batches, Use(reg, tol, shares))
        if not (reg > 1e-300 and costs.cost.spread / reg < 1e300):
            raise ValueError(f"reg={reg} is so small that cost / reg overflows. Raise it.")
        if has_plan and layout.items:
            require_balance(layout.masses, masses)
            require_feasible(layout, masses, costs, settings.tol)
    return Problem(
        site, arguments.arrays, layout, masses, costs, reg, tol, least_error, settings, rounding
    )
