"""The operation behind `otsharp.wasserstein`: the bounds at the caller's mass and precision."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.arrays import from_host, precision
from ..._base.types import Pair
from ..._base.warnings import warn
from ..._costs import offsets_on_host, warn_if_paid
from ..._inputs import Batch, Call, Chunk, Layout, Method, Problem, check, problem_of
from ..._solved import Support, in_two_parts, state_shape
from ..._solver import Settings
from .._batching import BatchedOp, chunking_of, in_chunks
from .._op import STATE, VALUE, Dtype, Name, Result, Results
from .._solver import Solver
from ._brackets import Bracket, by_lowering_reg, by_simplex, by_sorting
from ._certificate import short_move

_DISTANT = 100.0  # the range over that of the bins with mass, from which the others are left out


def _without_distant_padding(problem: Problem) -> Problem:
    """The bounds allow for rounding in proportion to the range, which empty bins must not set."""
    cost = problem.cost
    if all(side.lightest for side in problem.masses):
        return problem
    if not cost.explicit().can_gather:  # it is sparse or in pieces, and narrows its range in place
        has_mass = problem.masses.map(lambda side: side.shares > 0)
        return replace(problem, cost=cost.on_supports(has_mass))
    supports = problem.masses.map(lambda side: Support(side.shares, 0.0))
    part = cost.explicit().restricted(*supports.map(Support.compact))
    if part.range * _DISTANT > cost.range:
        return problem
    masses = (replace(x, shares=y.gather(x.shares)) for x, y in zip(problem.masses, supports))
    return replace(problem, cost=part, masses=Pair(*masses))


@dataclass
class ExactCost(BatchedOp[Batch]):
    rtol: float
    may_use_simplex: bool = False

    is_lazy = False

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        number = Result(layout.batch, Dtype.WIDE)
        return {
            "lower": number,
            "upper": number,
            VALUE: number,
            "converged": Result(layout.batch, Dtype.BOOL),
            "log_reg": number,  # of the last level, whose state follows
            STATE: Result(state_shape(layout, method), Dtype.WIDE),
        }

    def check(self, call: Call) -> Batch:
        return check(call)

    def compute(self, inputs: Batch, shapes: Mapping[Name, Result], bar: Any) -> Results:
        settings = Solver(inputs.spec.accuracy.settings, bar).settings
        results = in_chunks(inputs, chunking_of, lambda x: self._bounds(x, settings), shapes, bar)
        converged = results["converged"]
        if missed := converged.size - np.count_nonzero(converged):
            which = f" for {missed} of {converged.size} items" if converged.size > 1 else ""
            warn(
                f"The bounds did not meet to rtol={self.rtol:.3g}{which}, although lower and upper "
                "hold. Raise max_iter or rtol. Rounding keeps them apart if some costs dwarf the "
                "value: leave distant points out, and forbid a pair with inf."
            )
        return results

    def _bracket(
        self, chunk: Chunk[Batch], problem: Problem, rtol: float, settings: Settings
    ) -> Bracket:
        if line := problem.line:
            return by_sorting(problem, line, rtol)
        costs = chunk.batch.costs
        bracket = by_simplex(problem, costs, rtol) if self.may_use_simplex else None
        return bracket or by_lowering_reg(problem, costs, rtol, settings)

    def _bounds(self, chunk: Chunk[Batch], settings: Settings) -> Results:
        whole = problem_of(chunk)
        problem = whole if whole.line else _without_distant_padding(whole)
        like, mass = whole.masses.rows.shares, whole.masses.rows.totals
        eps = precision(like).eps
        is_double = whole.accuracy.rounding.double
        narrow = np.finfo(float if is_double else np.float32)
        rtol = max(0.99 * self.rtol - 16 * float(narrow.eps), float(narrow.eps))
        bracket = self._bracket(chunk, problem, rtol, settings)

        offset = offsets_on_host(problem.cost, like)
        warn_if_paid(chunk.batch.costs.cap, bracket.value + offset)
        value = mass * (bracket.value + offset)
        ends = mass * (np.stack([bracket.lower, bracket.upper]) + offset)
        # Outwards by more than the offset, the mass and the caller's dtype can round them.
        margins = (narrow.eps + (2 + like.shape[1] / 2) * eps) * abs(ends)
        margins += narrow.smallest_subnormal * (ends != 0) + 2 * eps * mass * abs(offset)
        lower, upper = ends[0] - margins[0], ends[1] + margins[1]

        margin = margins.sum(axis=0)
        rounding = 4 * mass * bracket.rounding + 2 * margin
        converged = upper - lower <= self.rtol * abs(value) - margin
        if (~converged & (upper - lower <= rounding)).any():
            # No rtol can be met around 0. But the rounding of a huge cost excuses nothing.
            scale = np.maximum(abs(value), mass * short_move(whole.cost, like))
            slight = np.clip(self.rtol, eps ** (1 / 2), eps ** (1 / 3)) * scale
            converged |= upper - lower <= np.minimum(rounding, slight + 2 * margin)

        state = np.zeros((len(mass), sum(whole.cost.shape) + 2))
        is_on_all_bins = bracket.potentials is not None and problem.masses is whole.masses
        state[:, :-2] = bracket.potentials if is_on_all_bins else np.nan
        return {
            "lower": from_host(lower, like),
            "upper": from_host(upper, like),
            VALUE: from_host(value, like),
            "converged": converged,
            "log_reg": from_host(np.log(bracket.reg), like),
            STATE: in_two_parts(from_host(state, like), is_double),
        }
