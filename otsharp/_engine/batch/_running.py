"""Solve a batch chunk by chunk, so that memory is bounded whatever its size."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends import in_turn
from ..._base.arrays import from_host, full, greatest, namespace, precision, take, to_host
from ..._base.progress import progress_bar
from ..._base.types import Array, Shape
from ..._base.warnings import missing, warn_short
from ..._costs import Stored, table_of, warn_if_paid
from ..._inputs import Problem
from ..._solver import Settings
from ._chunk import Chunk, Start

_WINDOW = 32  # chunks whose items are sorted together, and whose results are held at once
_FIRST = np.zeros(1, int)
_VECTORS = 30  # per bin: what the solver keeps beside the kernel


class Form(NamedTuple):
    """The shape of one result, and how it is returned."""

    shape: Shape
    summed_to: Shape | None = None  # add up the items that share a source in these batch axes
    wide: bool = False  # in float32 at least: autograd scales it before it narrows it
    raw: bool = False  # as the backend has it
    finish: Callable[[Array], Array] | None = None  # a last step on the joined items


class Quantity(NamedTuple):
    """Results that are computed together: ``compute`` gives one for each of the ``forms``."""

    compute: Callable[[Chunk], Iterable[Array]]
    forms: Sequence[Form]
    needs_duals: bool = False


def _footprint(problem: Problem) -> int:
    """The entries that are stored for one item."""
    if problem.moved is not None:
        return 3 * table_of(problem.cost).held
    return 0 if problem.costs.line and not problem.reg else problem.cost.footprint


def chunk_size(problem: Problem) -> int:
    cost, budget = problem.cost, problem.device.backend.policy.chunk_entries
    each = _footprint(problem) + _VECTORS * sum(cost.shape)
    # A few more items than fit the usual budget let a shared cost use matrix products.
    return max(budget // each, min(16, 8 * budget // each), 1)


def runner(problem: Problem) -> Callable[..., list[Any]]:
    """Threads go across chunks of small items, and across the rows of large ones."""
    small = _footprint(problem) <= problem.device.backend.policy.chunk_entries // 2
    return problem.device.backend.run_all if small else in_turn


def _windows(problem: Problem) -> Iterator[list[np.ndarray]]:
    """The items of each chunk, a few chunks at a time."""
    layout = problem.layout
    size = chunk_size(problem)
    xp, like = problem.device.xp, problem.device.like
    if problem.together:
        yield from ([items] for items in np.arange(layout.items).reshape(-1, problem.together))
        return
    if layout.items <= size:
        yield [np.arange(layout.items)]
        return
    span = size if runner(problem) is in_turn else size * _WINDOW
    least = precision(like).negligible
    live = (xp.astype(side.shares > least, like.dtype) for side in problem.masses)
    counts = [(to_host(xp.sum(x, axis=1)), y.totals.shape) for x, y in zip(live, problem.masses)]
    for first in range(0, layout.items, span):
        items = np.arange(first, min(first + span, layout.items))
        # A chunk is padded to its widest supports, so sort into bands by one, then by the other.
        n, m = (count[layout.sources(own, items)] for count, own in counts)
        count = math.ceil(len(items) / size)
        count = min(count + -count % problem.device.backend.width(), len(items)) if count > 1 else 1
        # The simplex picks each item's supports out of a matrix by itself.
        if np.ptp(n) == np.ptp(m) == 0 or (not problem.reg and isinstance(problem.cost, Stored)):
            yield np.array_split(items, count)
            continue
        pieces = np.array_split(np.argsort(-n, kind="stable"), count)
        chunks = []
        across = round(len(pieces) ** 0.5)
        for k in range(0, len(pieces), across):
            band = np.concatenate(pieces[k : k + across])
            band = band[np.argsort(-m[band], kind="stable")]
            chunks += np.array_split(items[band], len(pieces[k : k + across]))
        yield [np.sort(chunk) for chunk in chunks]


def _by_reg(problem: Problem, chunks: list[np.ndarray]) -> list[np.ndarray]:
    """The items of one chunk share their reg."""
    if problem.regs is None:
        return chunks
    regs = map(problem.reg_of, chunks)
    return [items[own == reg] for items, own in zip(chunks, regs) for reg in np.unique(own)]


def _by_source(values: Array, sources: np.ndarray) -> dict[int, Array]:
    xp = namespace(values)
    if values.shape[0] == 1:
        return {int(sources[0]): values[0, ...]}
    groups = ((int(k), np.flatnonzero(sources == k)) for k in np.unique(sources))
    return {source: xp.sum(take(values, rows), axis=0) for source, rows in groups}


def _spoiled(result: Array, items: np.ndarray) -> Array:
    """With NaN for the items whose linear solve broke down, which no later step may hide."""
    if not namespace(result).isdtype(result.dtype, "real floating"):
        return result
    marks = np.where(items, np.nan, 0.0).reshape(-1, *[1] * (result.ndim - 1))
    return result + from_host(marks, result)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)


class _Outcome(NamedTuple):
    """Of one chunk."""

    results: list[Array]
    error: np.ndarray  # of the items that missed tol
    adjoint_error: np.ndarray  # or at reg = 0, the duality gap
    passes: float


def _measures(chunk: Chunk) -> Sequence[np.ndarray]:
    if not chunk.reg:
        return chunk.vertex.error, chunk.vertex.unproven, chunk.vertex.pivots
    return (
        chunk.transport.solved.error,
        chunk.transport.adjoint_error,
        chunk.transport.solved.n_iter,
    )


def _outcome(chunk: Chunk, quantities: Sequence[Quantity]) -> _Outcome:
    results: list[Array] = []
    for quantity in quantities:
        results += quantity.compute(chunk)
    if chunk.inner.solved is None:  # the quantities had their own way, and their own warnings
        return _Outcome(results, np.zeros(0), np.zeros(0), 0)
    if (cap := chunk.problem.costs.cap) is not None:
        warn_if_paid(
            cap, to_host(chunk.inner.transport.sharp) if chunk.reg else chunk.inner.vertex.value
        )
    measures = _measures(chunk.inner)
    for other in chunk.others:
        measures = [*map(np.maximum, measures, _measures(other))]
    problem, (error, adjoint_error, passes) = chunk.problem, measures
    missed = missing(adjoint_error, chunk.settings.tol if chunk.reg else 0.0)
    if len(missed) and (broken := np.isnan(adjoint_error)).any():
        results = [_spoiled(result, broken) for result in results]
    error = np.maximum(error, problem.least_error) if problem.least_error > problem.tol else error
    return _Outcome(results, missing(error, problem.tol), missed, greatest(passes))


def _in_chunks(
    problem: Problem, forms: Sequence[Form], solve: Callable[[np.ndarray], _Outcome]
) -> _Outcome:
    """Join the chunks' outcomes. A sum over items is taken as they come, to bound the memory."""
    layout = problem.layout
    owns = ((k, form.summed_to) for k, form in enumerate(forms))
    summed = {k: own for k, own in owns if own is not None and math.prod(own) < layout.items}
    stacks: dict[int, list[Array]] = {k: [] for k in range(len(forms)) if k not in summed}
    sums: dict[int, dict[int, Array]] = {k: {} for k in summed}
    reports = []

    def solve_and_sum(items: np.ndarray) -> _Outcome:
        with np.errstate(all="ignore"):  # which a thread does not inherit
            outcome = solve(items)
            for k, own in summed.items():
                outcome.results[k] = _by_source(outcome.results[k], layout.sources(own, items))
        return outcome

    for window in _windows(problem):
        chunks = _by_reg(problem, window)
        outcomes = runner(problem)(solve_and_sum, chunks)
        for results, *report in outcomes:
            reports.append(report)
            for k, totals in sums.items():
                for source, value in results[k].items():
                    totals[source] = totals[source] + value if source in totals else value
        for k, stack in stacks.items():
            stack.append(_joined([outcome.results[k] for outcome in outcomes]))
            if len(chunks) > 1:
                stack[-1] = take(stack[-1], np.argsort(np.concatenate(chunks)))
    for k, totals in sums.items():
        stacks[k] = [totals[source][None, ...] for source in sorted(totals)]
    errors, adjoint_errors, passes = zip(*reports)
    results = [_joined(stacks.pop(k)) for k in range(len(forms))]
    return _Outcome(results, np.concatenate(errors), np.concatenate(adjoint_errors), max(passes))


def _warn_if_short(problem: Problem, outcome: _Outcome, solved_here: bool) -> None:
    settings, items = problem.settings, problem.layout.items
    if not problem.reg:
        advice = f"The plan is feasible, but max_iter={settings.max_iter} pivots were too few."
        advice = advice if outcome.passes >= settings.max_iter else "Some costs dwarf the others."
        warn_short("The simplex", "relative duality gap", outcome.adjoint_error, 0, advice, items)
        advice = "Some mass can reach no partner, because of the forbidden pairs."
        errors = outcome.error if solved_here else outcome.error[:0]
        return warn_short("The simplex", "marginal error", errors, problem.tol, advice, items)
    if solved_here and len(outcome.error):
        advice = "It can make no more progress at this precision: raise reg or tol"
        advice += "." if problem.rounding.double else ", or use float64."
        if outcome.passes >= settings.max_iter:
            advice = (
                f"It used all of max_iter={settings.max_iter} passes: raise max_iter, reg or tol."
            )
        stage = "Sinkhorn's iteration", "marginal error"
        warn_short(*stage, outcome.error, problem.tol, advice, items)
    stage = "The gradient's linear solve", "relative residual"
    advice = "The gradient may be far off: raise max_iter, reg or tol."
    warn_short(*stage, outcome.adjoint_error, settings.tol, advice, items)


def _solve_all(
    problem: Problem,
    quantities: Sequence[Quantity],
    forms: Sequence[Form],
    start: Start | None,
    bar: Any = None,
) -> list[Array]:
    """Every result, flattened on the first axis. Warns of what stops short."""

    def show(error: float) -> None:
        bar.set_postfix_str(f"marginal error {error:.1e}", refresh=False)
        bar.update(0)

    tol, max_iter, _, stop_share, _ = problem.settings
    adjoint = max_iter if any(quantity.needs_duals for quantity in quantities) else 0
    settings = Settings(tol, max_iter, None if bar is None else show, stop_share, adjoint)

    def solve(items: np.ndarray) -> _Outcome:
        outcome = _outcome(Chunk(problem, items, settings, start), quantities)
        if bar is not None:
            bar.update(len(items))
        return outcome

    outcome = solve(_FIRST) if problem.layout.items == 1 else _in_chunks(problem, forms, solve)
    if len(outcome.error) or len(outcome.adjoint_error):
        _warn_if_short(problem, outcome, start is None or not start.witness)
    return [form.finish(x) if form.finish else x for x, form in zip(outcome.results, forms)]


def compute_all(
    problem: Problem,
    quantities: Sequence[Quantity],
    start: Start | None = None,
    progress: bool = False,
) -> list[Array]:
    """The results of the quantities, one after the other, as the caller gets them."""
    device = problem.device
    forms = [form for quantity in quantities for form in quantity.forms]
    with device.scope(problem.layout.entries):
        if not problem.layout.items:
            results = [full(form.shape, 0.0, device.like) for form in forms]
        elif progress is False:
            results = _solve_all(problem, quantities, forms, start)
        else:
            with progress_bar(progress, problem.layout.items, "problem") as bar:
                results = _solve_all(problem, quantities, forms, start, bar)
        restore, reshape = device.output.restore, device.xp.reshape
        pairs = zip(results, forms)
        return [reshape(x, y.shape) if y.raw else restore(x, y.shape, y.wide) for x, y in pairs]
