"""What `otsharp.solve` computes at once. A `Solution` computes all else when it is asked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .._inputs import Batch, Chunk, Layout, Method
from .._solved import Solved, in_two_parts, state_shape
from ._field import Compute, Field
from ._op import STATE, Dtype, Name, Result, Results
from ._solver import Solver


def summary_of(solved: Solved) -> Results:
    """With the state in one part, as (items, width)."""
    state = solved.state()
    convergence = solved.convergence()
    return {
        "sharp": solved.loss("sharp"),
        "regularized": solved.loss("regularized"),
        "marginal_error": state[:, -1],
        "converged": convergence.is_met,
        "n_iter": convergence.steps,
        STATE: state,
    }


@dataclass
class Summary(Field):
    is_raw: bool = False  # whether the state stays as the backend has it, which no framework takes

    is_lazy = False

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        number = Result(layout.batch)
        if self.is_raw:
            state = Result(state_shape(layout, method, parts=1), Dtype.RAW)
        else:
            state = Result(state_shape(layout, method), Dtype.WIDE)
        return {
            "sharp": number,
            "regularized": number,
            "marginal_error": number,
            "converged": Result(layout.batch, Dtype.BOOL),
            "n_iter": Result(layout.batch, Dtype.INT),
            STATE: state,
        }

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            summary = summary_of(solved)
            if not self.is_raw:
                summary[STATE] = in_two_parts(summary[STATE], batch.spec.accuracy.rounding.double)
            return summary

        return compute
