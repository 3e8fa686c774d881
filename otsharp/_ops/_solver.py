"""Solve the chunks of a batch, and warn once of all that fell short."""

from typing import Any

import numpy as np

from .._base.arrays import from_host, namespace, to_host
from .._base.types import Array
from .._base.warnings import warn_short
from .._costs import warn_if_paid
from .._inputs import INIT, SOLUTION, Batch, Chunk, Problem, problem_of
from .._solved import Shortfall, Solved, Start, solve, summed_parts
from .._solver import Settings
from ._op import Results


def start_at(chunk: Chunk[Batch], problem: Problem, state: Array) -> Start:
    """To take the chunk's (items, parts, width) state as its solution."""
    batch = chunk.batch
    cost_error = 0.0
    if state.shape[1] > 1:  # a framework may have rounded the constants since, as jit does
        cost_error = 64 * problem.accuracy.rounding.eps * problem.cost.range
    return Start.at(summed_parts(state), batch.layout.solved_bins, batch.costs.noise, cost_error)


def _spoiled(result: Array, is_broken: np.ndarray) -> Array:
    """With NaN for the items whose linear solve broke down, which no later step may hide."""
    if not namespace(result).isdtype(result.dtype, "real floating"):
        return result
    marks = np.where(is_broken, np.nan, 0.0).reshape(-1, *[1] * (result.ndim - 1))
    return result + from_host(marks, result)


class Solver:
    """For one call. Its chunks may be on different threads."""

    def __init__(self, settings: Settings, bar: Any = None) -> None:
        self.settings = settings
        self._shortfalls: list[tuple[np.ndarray, Shortfall]] = []  # each with its chunk's items
        if bar is not None:

            def show(error: float) -> None:
                bar.set_postfix_str(f"marginal error {error:.1e}", refresh=False)
                bar.update(0)

            self.settings = settings._replace(report=show)

    def solve(self, chunk: Chunk[Batch]) -> Solved:
        """From the state among the batch's arrays, if there is one."""
        problem = problem_of(chunk)
        extras = chunk.batch.extras
        start = None
        if SOLUTION in extras:
            start = start_at(chunk, problem, chunk.extra(SOLUTION))
        elif INIT in extras:
            start = Start.near(summed_parts(chunk.extra(INIT)), chunk.batch.layout.solved_bins)
        return solve(problem, self.settings, start)

    def review(self, chunk: Chunk[Batch], solved: Solved, results: Results) -> Results:
        """Once the results are computed, since that may take linear solves too."""
        if chunk.batch.costs.cap is not None:
            warn_if_paid(chunk.batch.costs.cap, to_host(solved.state()[:, -2]))
        for shortfall in solved.shortfalls():
            self._shortfalls.append((chunk.items, shortfall))
            is_broken = np.isnan(shortfall.errors)
            if shortfall.spoils and is_broken.any():
                results = {name: _spoiled(result, is_broken) for name, result in results.items()}
        return results

    def warn(self, items: int) -> None:
        """For each measure, of the worst of a batch of so many items."""
        if not self._shortfalls:
            return
        by_measure: dict[tuple[str, str], list[tuple[np.ndarray, Shortfall]]] = {}
        for chunk_items, shortfall in self._shortfalls:
            key = shortfall.stage, shortfall.measure
            by_measure.setdefault(key, []).append((chunk_items, shortfall))
        for (stage, measure), group in by_measure.items():
            errors = np.zeros(items)
            for chunk_items, shortfall in group:
                errors[chunk_items] = np.maximum(errors[chunk_items], shortfall.errors)
            worded = max((shortfall for _, shortfall in group), key=lambda x: x.ran_out)
            warn_short(stage, measure, errors, worded.tol, worded.advice)
