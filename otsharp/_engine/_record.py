"""What a solve leaves behind: enough to compute anything else without solving again."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._base import LOSSES, Array, Axis, Loose, Unchecked, namespace, read_only, to_host
from .._costs import CostLike
from .._inputs import MASSES, Arguments, Options, Problem, check, fitted, read_arguments
from ._batch import Form, Quantity, compute_all
from ._chunk import Chunk, Start, start_from
from ._quantities import diagnostics, state, values

_FORMAT = 2  # of `Record.stored`


class Record(NamedTuple):
    """Plain data, which is also what a pickle holds."""

    a: Array
    b: Array
    cost: CostLike
    bins: tuple[int, int]
    labels: Mapping[str, Mapping[str, tuple[Unchecked, ...]]]
    reg: float
    tol: float
    max_iter: int
    backend: str | None
    potentials: Array
    witness: np.ndarray  # the sharp values at mass 1, which show whether the cost has changed
    sharp: Array
    regularized: Array
    converged: Array
    marginal_error: Array
    n_iter: Array

    def stored(self) -> dict[str, object]:
        # Whoever loads it may lack the backend, or its device.
        portable = self._replace(backend=None, potentials=to_host(self.potentials))
        return {"format": _FORMAT, **portable._asdict()}

    @classmethod
    def loaded(cls, stored: Mapping[str, Unchecked]) -> "Record":
        if stored["format"] > _FORMAT:
            raise ValueError("This Solution was stored by a newer otsharp. Upgrade to load it.")
        return cls._make({"labels": {}, **stored}[name] for name in cls._fields)

    def problem(self) -> Problem:
        options = Options(self.reg, self.tol, self.max_iter, self.backend)
        problem = check(read_arguments(self.a, self.b, self.cost), options, has_plan=False)
        stored = self.labels.items()
        labels = {key: {role: Axis(*axis) for role, axis in axes.items()} for key, axes in stored}
        return problem._replace(layout=problem.layout._replace(labels=labels))

    def compute(self, problem: Problem, quantity: Quantity) -> list[Array]:
        """More from the potentials, once they are seen to fit the cost still."""
        errors = to_host(self.marginal_error).reshape(-1)
        noise = problem.costs.noise + 1e-12

        def verify(chunk: Chunk) -> list[Array]:
            before, slack = self.witness[chunk.items], 4 * errors[chunk.items] + noise
            moved = abs(to_host(chunk.transport.sharp) - before)
            allowed = slack * (problem.cost.spread + abs(before))
            if (chunk.transport.solved.error > slack).any() or (moved > allowed).any():
                raise ValueError(
                    "cost was changed in place after `solve`. Solve again, or copy it."
                )
            return []

        start = start_from(problem, self.potentials, frozen=True)
        return compute_all(problem, [Quantity(verify, []), quantity], start)


def warm_start(problem: Problem, init: Record | None) -> Start | None:
    if init is None:
        return None
    if (bins := tuple(init.bins)) != problem.cost.shape:
        raise ValueError(f"init solves a problem of shape {bins}, not {problem.cost.shape}.")
    fitted("init", tuple(init.potentials.shape[:-1]), problem.layout.batch)
    return start_from(problem, init.potentials)


def record_of(arguments: Arguments, options: Options, init: Record | None) -> Record:
    """Solve."""
    problem = check(arguments, options)
    layout, kept = problem.layout, {}
    witness = Quantity(lambda chunk: [chunk.transport.sharp], [Form((layout.items,), raw=True)])
    quantities = state(problem, raw=True), witness, values(problem, LOSSES), diagnostics(problem)
    start = warm_start(problem, init)
    potentials, sharp, *fields = compute_all(problem, quantities, start, options.progress)
    with problem.site.scope():
        for key, array in problem.arrays.items():
            kept[key] = namespace(array).asarray(array, copy=True) if key.side else array
            if type(arguments.arrays[key]) is Loose:
                kept[key] = kept[key].view(Loose)
    labels = {
        key: {role: tuple(x) for role, x in axes.items()} for key, axes in layout.labels.items()
    }
    given = kept.get(MASSES.rows), kept.get(MASSES.columns), layout.kind.rebuild(kept)
    limits = problem.reg, problem.tol, problem.settings.max_iter, problem.site.backend.name
    found = potentials, to_host(sharp), *map(read_only, fields)
    return Record._make((*given, problem.cost.shape, labels, *limits, *found))
