"""The exact cost between proven bounds, from the simplex or by lowering reg until they meet.

Each level solves the entropic problem roughly. Its plan gives the upper bound, and its sharp
gradient, which is near the exact duals, the lower one. Their gap has three parts: the *bias* that
reg causes, the plan's marginal error, and rounding. The next level aims at the first two.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.arrays import finite_or, from_host, namespace, precision, take, to_host
from ..._base.types import Array, Pair, Shape
from ..._base.warnings import warn
from ..._costs import Line, warn_if_paid
from ..._inputs import Layout, Problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ..exact._routes import find_vertex
from ..fields._field import Field
from ..fields._state import parted, state_shape
from ..solved._duals import Duals
from ..solved._support import Support
from ..solved._transport import Task, Transport
from ._certificate import bounds_of, short_move
from ._lines import along

_FIRST = 128.0  # the cost's range over the first reg, which needs no annealing
_SCALING_FACTOR = 4.0  # at most, between two levels
_ADJOINT = 1e-4  # the tolerance of the duals, which no bound relies on
_ROUGH = 1e-4  # the marginal error of a level, at most
_LOOSE = 1e-4  # the rtol under which the simplex is quicker at any size
_ROUNDED = 1e-8  # of a value or a short move: a gap that no entropic level would close further
_PATIENCE = 10  # levels in which the gap must shrink by a tenth
_DISTANT = 100.0  # the range over that of the bins with mass, from which the others are left out


class _Found(NamedTuple):
    """At mass 1, for the cost less its offset. Each array has a row for each item."""

    lower: np.ndarray
    upper: np.ndarray
    value: np.ndarray
    rounding: np.ndarray
    reg: np.ndarray
    potentials: np.ndarray


class _Level(NamedTuple):
    reg: float
    tol: float = _ROUGH
    start: Pair[Array] | None = None


def _sorted(chunk: Chunk, line: Line, rtol: float) -> _Found:
    cost, masses, *_ = chunk.task
    points = chunk.of_places(line.points)
    value, error = along(line._replace(points=points), masses.map(to_host))
    # The sharp value is over the exact one by at most reg times either entropy.
    reg = np.maximum(rtol * value, 1e-9 * (cost.range or 1.0)) / np.log(1 + min(cost.shape))
    potentials = np.full((len(value), sum(cost.shape)), np.nan)
    return _Found(np.maximum(value - error, 0), value + error, value, 2 * error, reg, potentials)


def _without_distant_padding(task: Task) -> Task:
    """The bounds allow for rounding in proportion to the range, which empty bins must not set."""
    # The chunk has narrowed the range of a sparse cost, or of one in pieces, with no dense copy.
    is_narrowed = not isinstance(task.cost.offset, float) and task.cost.explicit() is not task.cost
    if is_narrowed or all(x.lightest for x in task.mass_range):
        return task
    supports = task.masses.map(lambda masses: Support(masses, 0.0))
    cost = task.cost.explicit().restricted(*supports.map(Support.compact))
    if cost.range * _DISTANT > task.cost.range:
        return task
    return task._replace(cost=cost, masses=Pair(*map(Support.gather, supports, task.masses)))


def _by_simplex(chunk: Chunk, task: Task, rtol: float, offset: np.ndarray) -> _Found | None:
    """If that is the quicker way, and rounding lets its bounds meet."""
    costs = chunk.problem.costs
    bins, like = sum(task.cost.shape), task.masses.rows
    large = bins > task.cost.backend.policy.simplex_bounds_up_to
    # Between forbidden pairs, rounding an entropic plan has too high a price.
    if large and rtol >= _LOOSE and costs.forbids is None:
        return None
    vertex = find_vertex(task, None, None, (1 << 60, chunk.simplex_limits[1]))
    masses, duals = np.concatenate(vertex.masses, axis=1), finite_or(vertex.duals, 0.0)
    # Sums of `bins` terms, as in `_certificate.py`, and each dual is within a few roundings.
    noise = (32 + 2 * bins) * precision(like).eps
    value = vertex.value - offset
    rounding = noise * (np.vecdot(masses, abs(duals)) + abs(offset) + abs(value))
    rounding += costs.inexact(task.cost.range + abs(value).max()) if costs.inexact else 0.0
    price = task.cost.range * (1 if costs.forbids is None else min(task.cost.shape))
    lower = np.maximum(np.vecdot(masses, duals) - offset - rounding, 0.0)
    above = (vertex.error + noise) * price + rounding
    gap = value + above - lower
    if not (gap <= rtol * abs(vertex.value)).all():
        wanted = np.maximum(abs(vertex.value), short_move(task.cost, like))
        if not (gap <= np.maximum(rtol * abs(vertex.value), _ROUNDED * wanted)).all():
            return None
    unknown = np.full((len(value), bins), np.nan)
    return _Found(
        lower, value + above, np.maximum(value, lower), above + rounding, 1 + 0 * value, unknown
    )


def _next_level(level: _Level, bias: np.ndarray, wanted: np.ndarray, price: np.ndarray) -> _Level:
    """The next level, given the part of each gap that reg causes and the gap that would do."""
    # That part is about in proportion to reg, until it falls much faster.
    share = float((0.7 * wanted / (bias + 1e-300)).min())
    step = 1.0 if share >= 1 else min(max(share, 1 / _SCALING_FACTOR), 0.7)
    tol = float((0.25 * np.maximum(wanted, bias * step / 16) / (price + 1e-300)).min())
    return _Level(level.reg * step, min(tol, level.tol / 2 if step == 1 else _ROUGH))


def _bracketed(chunk: Chunk, task: Task, rtol: float, offset: np.ndarray) -> _Found:
    budget = chunk.settings.max_iter
    count = len(offset)
    xp = namespace(task.masses.rows)
    eps = precision(task.masses.rows).eps
    found = _Found._make([*np.zeros((5, count)), np.zeros((count, sum(task.cost.shape)))])
    found.upper[:] = np.inf
    items = np.arange(count)
    wanted = np.zeros(count)
    level = _Level((task.cost.range or 1.0) / _FIRST)
    milestone = np.full(2, np.inf)
    idle = 0
    while True:
        reg = level.reg
        tol = max(level.tol, 4 * eps)
        settings = chunk.settings._replace(tol=tol, max_iter=budget, stop_share=0.75)
        transport = Transport(task._replace(reg=reg), settings, level.start)
        transport.settings = settings._replace(tol=_ADJOINT, max_iter=min(budget, 200))
        duals, potentials = Duals(transport).solved, transport.potentials
        transport.solved.operator.release()
        bounds = bounds_of(transport, duals, chunk.problem.costs, wanted)
        lower = found.lower[items] = np.fmax(found.lower[items], bounds.lower)
        upper = found.upper[items] = np.fmin(found.upper[items], bounds.upper)
        bias = np.fmin(np.fmax(bounds.cost, lower), upper) - lower
        # A lower bound that rounding has spoiled says nothing, and then the plan is the best guess.
        found.value[items] = lower + np.where(bounds.rounding > bias, bias, bias / 2)
        found.rounding[items] = bounds.rounding
        found.reg[items] = reg
        found.potentials[items] = to_host(xp.concat(potentials, axis=1))

        wanted = rtol * abs(found.value[items] + offset[items])
        # Where the range is mostly unused, the value improves even within the bounds' rounding.
        settled = bias <= np.maximum(wanted, eps * eps * np.minimum(bounds.price, 1e6 * reg))
        enough = np.where(settled, np.maximum(wanted, 4 * bounds.rounding), wanted)
        busy = ~(upper - lower <= enough)
        budget -= max(int(transport.solved.n_iter.max()), 1)
        gaps = np.array([(upper - lower)[busy].sum(), bias[busy].sum()])
        idle = 0 if (gaps < milestone).any() else idle + 1
        milestone = np.where(gaps < milestone, 0.9 * gaps, milestone)
        if not busy.any() or budget <= 0 or idle >= _PATIENCE:
            return found

        kept = np.flatnonzero(busy)
        wanted = wanted[busy]
        level = _next_level(level, bias[busy], wanted, bounds.price[busy])
        if (used := float((lower + bias)[busy].max())) < 1e-3 * level.reg < 1e-3 * reg:
            level = level._replace(reg=max(used, 1e-280 * task.cost.range, 1e-290))
        else:
            # The duals are where the potentials' tangent meets reg = 0.
            start = (x + (y - x) * (level.reg / reg) for x, y in zip(duals, potentials))
            level = level._replace(start=Pair(*(take(x, kept) for x in start)))
        if len(kept) < len(items):
            items = items[kept]
            masses = Pair(*(take(x, kept) for x in task.masses))
            task = task._replace(cost=task.cost.take(kept), masses=masses)


@dataclass(frozen=True)
class ExactCost(Field):
    """Both bounds, the value, whether they met, the log of the last reg, and its state."""

    rtol: float
    by_simplex: bool = False  # whether that may find them
    differentiable, wide = False, 6

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch] * 5 + [state_shape(layout)]

    def quantity(self, problem: Problem) -> Quantity:
        narrow = np.finfo(float if problem.rounding.double else np.float32)
        line = problem.costs.line
        rtol = max(0.99 * self.rtol - 16 * float(narrow.eps), float(narrow.eps))

        def compute(chunk: Chunk) -> Iterator[Array]:
            like = chunk.task.masses.rows
            mass = to_host(chunk.totals.rows).astype(float)
            offset = to_host(chunk.task.cost.offset + 0.0 * like[:, 0]).astype(float)
            if line:
                found = _sorted(chunk, line(), rtol)
            else:
                task = _without_distant_padding(chunk.task)
                exact = _by_simplex(chunk, task, rtol, offset) if self.by_simplex else None
                found = exact or _bracketed(chunk, task, rtol, offset)
                if task is not chunk.task:  # whose potentials are on other bins
                    unknown = np.full((len(mass), sum(chunk.task.cost.shape)), np.nan)
                    found = found._replace(potentials=unknown)
            warn_if_paid(problem.costs.cap, found.value + offset)
            *ends, value = (mass * (x + offset) for x in found[:3])
            # Outwards by more than the offset, the mass and the caller's dtype can round them.
            share = narrow.eps + (2 + like.shape[1] / 2) * precision(like).eps
            margins = share * np.abs(ends) + narrow.smallest_subnormal * np.not_equal(ends, 0)
            margins += 2 * precision(like).eps * mass * abs(offset)
            lower = ends[0] - margins[0]
            upper = ends[1] + margins[1]
            rounding = 4 * mass * found.rounding + 2 * margins.sum(axis=0)
            met = upper - lower <= self.rtol * abs(value) - margins.sum(axis=0)
            if (~met & (upper - lower <= rounding)).any():
                # No rtol can be met around 0. But the rounding of a huge cost excuses nothing.
                eps = precision(like).eps
                scale = np.maximum(abs(value), mass * short_move(chunk.task.cost, like))
                slight = np.clip(self.rtol, eps ** (1 / 2), eps ** (1 / 3)) * scale
                met |= upper - lower <= np.minimum(rounding, slight + 2 * margins.sum(axis=0))
            for result in lower, upper, value, met.astype(float), np.log(found.reg):
                yield from_host(result, like)
            state = from_host(np.pad(found.potentials, ((0, 0), (0, 2))), like)
            yield parted(state, problem.rounding.double)

        forms = [Form(shape, wide=True) for shape in self.shapes(problem.layout)]
        forms[3] = forms[3]._replace(finish=self._warned)
        return Quantity(compute, forms)

    def _warned(self, met: Array) -> Array:
        if missed := int((to_host(met) == 0).sum()):
            which = f" for {missed} of {met.shape[0]} items" if met.shape[0] > 1 else ""
            warn(
                f"The bounds did not meet to rtol={self.rtol:.3g}{which}, although lower and upper "
                "hold. Raise max_iter or rtol. Rounding keeps them apart if some costs dwarf the "
                "value: leave distant points out, and forbid a pair with inf."
            )
        return met
