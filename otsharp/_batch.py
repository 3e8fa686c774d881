"""Solve a batch chunk by chunk, so that memory is bounded whatever its size."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import _options
from ._arrays import Array, namespace, precision, take, to_host
from ._backends._backend import in_turn
from ._convergence import Shortfall
from ._problem import Problem
from ._transport import Transport

_WINDOW = 32  # chunks whose items are sorted together, and whose results are held at once
_VECTORS = 30  # per bin: what the solver keeps beside the kernel


class Start(NamedTuple):
    """Potentials to start from, with their batch axes flattened."""

    potentials: Sequence[Array]
    batch: tuple[int, ...]
    frozen: bool = False  # take them as the solution


class Output(NamedTuple):
    """How to compute one result for a chunk, given its `Transport` and its items.

    With ``summed_to``, the items that share a source in those batch axes are added up.
    """

    compute: Callable[[Transport, np.ndarray], Array]
    summed_to: tuple[int, ...] | None = None


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str) -> Iterator[Any]:
    if not _options.flag("progress", shown):
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, desc="otsharp", miniters=0) as bar:
        yield bar


def chunk_size(problem: Problem) -> int:
    cost, budget = problem.cost, problem.backend.chunk_entries
    each = cost.footprint + _VECTORS * sum(cost.shape)
    # A few more items than fit the usual budget let a shared cost use matrix products.
    return max(budget // each, min(16, 8 * budget // each), 1)


def runner(problem: Problem) -> Callable[..., list[Any]]:
    """Threads go across chunks of small items, and across the rows of large ones."""
    small = problem.cost.footprint <= problem.backend.chunk_entries // 2
    return problem.backend.run_all if small else in_turn


def _windows(problem: Problem) -> Iterator[list[np.ndarray]]:
    layout = problem.layout
    if layout.items == 1:
        yield [np.zeros(1, int)]
        return
    size, xp = chunk_size(problem), problem.xp
    span = size if runner(problem) is in_turn else size * _WINDOW
    negligible, like = precision(problem.like).negligible, problem.like
    counts = [
        to_host(xp.sum(xp.astype(m > negligible, like.dtype), axis=1)) for m in problem.masses
    ]
    for first in range(0, layout.items, span):
        items = np.arange(first, min(first + span, layout.items))
        # A chunk is padded to its widest supports, so sort into bands by one, then by the other.
        n, m = (count[layout.sources(layout.batches[k], items)] for count, k in zip(counts, "ab"))
        pieces = np.array_split(np.argsort(-n, kind="stable"), math.ceil(len(items) / size))
        chunks, across = [], round(len(pieces) ** 0.5)
        for k in range(0, len(pieces), across):
            band = np.concatenate(pieces[k : k + across])
            band = band[np.argsort(-m[band], kind="stable")]
            chunks += np.array_split(items[band], len(pieces[k : k + across]))
        yield [np.sort(chunk) for chunk in chunks]


def _by_source(values: Array, sources: np.ndarray) -> dict[int, Array]:
    xp = namespace(values)
    if values.shape[0] == 1:
        return {int(sources[0]): values[0, ...]}
    groups = ((int(k), np.flatnonzero(sources == k)) for k in np.unique(sources))
    return {source: xp.sum(take(values, rows), axis=0) for source, rows in groups}


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)


def run(
    problem: Problem,
    outputs: Mapping[str, Output],
    start: Start | None = None,
    progress: bool = False,
) -> dict[str, Array]:
    """Every output for the whole batch, flattened on the first axis. Warns of what stops short."""
    layout, settings = problem.layout, problem.settings
    summed = {
        name: own
        for name, (_, own) in outputs.items()
        if own is not None and math.prod(own) < layout.items
    }
    frozen = start is not None and start.frozen

    def solve_chunk(items: np.ndarray) -> tuple[dict[str, Any], np.ndarray, np.ndarray, int]:
        with np.errstate(all="ignore"):
            masses = [
                problem.rows_of(m, layout.batches[k], items) for m, k in zip(problem.masses, "ab")
            ]
            warm = start and [problem.rows_of(p, start.batch, items) for p in start.potentials]
            transport = Transport(
                problem.cost_of(items), masses, problem.reg, settings, warm, frozen
            )
            results = {name: output.compute(transport, items) for name, output in outputs.items()}
            for name, own in summed.items():
                results[name] = _by_source(results[name], layout.sources(own, items))
        if bar is not None:
            bar.update(len(items))
        solved = transport.solved
        return results, solved.error, transport.adjoint_error, int(solved.n_iter.max())

    def show(error: float) -> None:
        bar.set_postfix_str(f"marginal error {error:.1e}", refresh=False)
        bar.update(0)

    forward = Shortfall("Sinkhorn's iteration", "marginal error", problem.tol)
    adjoint = Shortfall("The gradient's linear solve", "relative residual", settings.tol)
    stacks: dict[str, list[Array]] = {name: [] for name in outputs if name not in summed}
    sums: dict[str, dict[int, Array]] = {name: {} for name in summed}
    most_passes = 0
    with progress_bar(progress, layout.items, "problem") as bar, problem.scope():
        if bar is not None:
            settings = settings._replace(report=show)
        for chunks in _windows(problem):
            solved = runner(problem)(solve_chunk, chunks)
            for results, error, adjoint_error, passes in solved:
                forward.add(np.maximum(error, problem.least_error))
                adjoint.add(adjoint_error)
                most_passes = max(most_passes, passes)
                for name, totals in sums.items():
                    for source, value in results[name].items():
                        totals[source] = totals[source] + value if source in totals else value
            for name, stack in stacks.items():
                stack.append(_joined([results.pop(name) for results, *_ in solved]))
                if len(chunks) > 1:
                    stack[-1] = take(stack[-1], np.argsort(np.concatenate(chunks)))
        joined = {name: _joined(stack) for name, stack in stacks.items()}
        for name, totals in sums.items():
            joined[name] = _joined([totals[source][None, ...] for source in sorted(totals)])
    if not frozen:
        forward.warn(
            f"It used all of max_iter={settings.max_iter} passes: raise max_iter, reg or tol."
            if most_passes >= settings.max_iter
            else "It can make no more progress at this precision: raise reg or tol"
            + ("." if problem.home.eps < 1e-10 else ", or use float64.")
        )
    adjoint.warn("The gradient is approximate: raise max_iter, reg or tol.")
    return joined
