"""The operation behind `otsharp.gromov`: one search for each chunk, joined into its results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import from_host
from .._base.types import Shape
from .._base.warnings import warn, warn_short
from .._costs import COST
from .._inputs import Call, Chunk, Inputs, Layout, Method, check_without_cost
from .._ops import (
    STATE,
    BatchedOp,
    Chunking,
    Dtype,
    Name,
    Result,
    Results,
    Solver,
    Summary,
    in_chunks,
)
from .._solved import in_two_parts
from ._costs import GromovCosts
from ._descent import ITERATE_RESULT, LINEAR_RESULT, Ending, Limits
from ._problem import alignment_of
from ._search import Best, gather, search
from ._supports import Supports

_OF_LINEAR = "linear "  # before the names of the last linear problem's `Summary`


def iterate_shape(costs: GromovCosts, layout: Layout) -> Shape:
    features = costs.features(layout.bins)
    return (*layout.batch, *(features if features and not costs.keeps_plan else layout.bins))


def linear_shape(costs: GromovCosts, layout: Layout) -> Shape:
    features = costs.features(layout.bins)
    if features and not costs.keeps_plan:
        return (*layout.batch, sum(layout.bins), min(features))
    return layout.batch + layout.cores[COST]


def linear_summary(results: Results) -> Results:
    """The `Summary` of the last linear problem, out of `Align`'s results."""
    names = (name for name in map(str, results) if name.startswith(_OF_LINEAR))
    return {name.removeprefix(_OF_LINEAR): results[name] for name in names}


def _objects(values: list[Any]) -> np.ndarray:
    """One for each item, in an array that `in_chunks` can join."""
    return np.fromiter(values, object, len(values))


@dataclass
class Align(BatchedOp[Inputs]):
    """Beside its declared results it gives "history", whose length is not known ahead."""

    costs: GromovCosts
    starts: int | None
    tol: float | None  # as the caller gave it, which unlike a linear problem's counts at reg = 0
    max_iter: int

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        linear = Summary().shapes(layout, method)
        return {
            "sharp": Result(layout.batch),
            "regularized": Result(layout.batch),
            "converged": Result(layout.batch, Dtype.BOOL),
            "n_iter": Result(layout.batch, Dtype.INT),
            ITERATE_RESULT: Result(iterate_shape(self.costs, layout), Dtype.WIDE),
            LINEAR_RESULT: Result(linear_shape(self.costs, layout), Dtype.WIDE),
            **{f"{_OF_LINEAR}{name}": result for name, result in linear.items()},
        }

    def check(self, call: Call) -> Inputs:
        inputs = check_without_cost(call)
        self.costs.check(inputs)
        return inputs

    def compute(self, inputs: Inputs, shapes: Mapping[Name, Result], bar: Any) -> Results:
        layout, accuracy = inputs.layout, inputs.spec.accuracy
        limits = Limits(
            tol=self.tol or accuracy.tol,
            max_iter=self.max_iter,
            keeps_plan=not self.costs.stores_moments(layout.bins),
        )
        report = Solver(accuracy.settings, bar).settings.report
        chunking = Chunking(inputs, self.costs.footprint(layout.bins))

        def of_chunk(chunk: Chunk[Inputs]) -> Results:
            problem = alignment_of(self.costs, chunk)
            problem.report = report
            supports = Supports(problem)
            best = search(supports.problem, self.starts, limits)
            return _results_of(best, supports, is_double=accuracy.rounding.double)

        results = in_chunks(inputs, lambda _: chunking, of_chunk, shapes, bar)
        if layout.items:
            measure = "last change in the plan" if inputs.reg else "last step's relative gain"
            _warn_of([*results.pop("endings")], results.pop("errors"), measure, limits)
            history = _padded(results.pop("histories"))
            shape = *layout.batch, history.shape[1]
            results["history"] = inputs.device.output.restore(history, shape)
        return results


def _results_of(best: list[Best], supports: Supports, is_double: bool) -> Results:
    """One chunk's. The last three are for the warnings and the history, and are not declared."""
    summary = {name: gather(best, name) for name in best[0].outcome.arrays}
    z = summary.pop(ITERATE_RESULT)
    cost = summary.pop(LINEAR_RESULT)
    z, cost, state = supports.restore(z, cost, summary[STATE])
    summary[STATE] = in_two_parts(state, is_double)
    endings = [outcome.endings[place] for outcome, place in best]
    return {
        "sharp": from_host(np.array([outcome.sharp[place] for outcome, place in best]), z),
        "regularized": from_host(np.array([descent.objective for descent in best]), z),
        "converged": np.array([ending is Ending.CONVERGED for ending in endings]),
        "n_iter": np.array([descent.outcome.steps for descent in best]),
        ITERATE_RESULT: z,
        LINEAR_RESULT: cost,
        **{f"{_OF_LINEAR}{name}": array for name, array in summary.items()},
        "endings": _objects(endings),
        "errors": np.array([outcome.error[place] for outcome, place in best]),
        "histories": _objects([outcome.histories[place] for outcome, place in best]),
    }


def _padded(histories: np.ndarray) -> np.ndarray:
    """An item that stopped early repeats its last value."""
    longest = max(map(len, histories))
    return np.array([values + values[-1:] * (longest - len(values)) for values in histories])


def _warn_of(endings: list[Ending], errors: np.ndarray, measure: str, limits: Limits) -> None:
    advice = {
        Ending.OUT_OF_STEPS: f"It took all of max_iter={limits.max_iter} steps: raise max_iter, "
        "reg or tol.",
        Ending.STALLED: "It can make no more progress at this precision: raise reg or tol. If reg "
        "is far under the squares of the costs, reg=0 gives about the same plan.",
    }
    for ending, remedy in advice.items():
        its_errors = errors[[x is ending for x in endings]]
        warn_short("The Gromov descent", measure, its_errors, limits.tol, remedy, len(endings))
    count = endings.count(Ending.DWARFED)
    if count:
        which = f" for {count} of {len(endings)} items" if len(endings) > 1 else ""
        warn(
            f"The Gromov descent may have missed a minimum{which}: some costs within a side are so "
            "much larger than the others that their rounding hides its gains. Leave distant points "
            "out, and give unreachable pairs a cost of a few times the largest other one."
        )
