"""Bring an attempt from psi = 0 to near its solution."""

import math

from .._backends import tuning
from .._base.arrays import finite_or
from .._base.types import Array
from .._costs import Coarse
from ._attempt import Attempt
from ._continuation import levels_in

_LEAST_BUDGET = 8  # passes, under which a coarse problem would take too many of them


def start_cold(attempt: Attempt) -> None:
    _approach(attempt)
    # Far from the solution, a step of Newton's gains less than the plain steps that it costs.
    count = min(attempt.backend.policy.warm_up, attempt.budget // 4)
    if count > 0 and attempt.newton_leads:
        attempt.backend.note("passes", "sinkhorn", count)
        attempt.psi = attempt.problem.sinkhorn(attempt.psi, count)
        attempt.n_iter += count


def _approach(attempt: Attempt) -> None:
    """Anneal, but solve the first levels on a coarser copy of the cost (Mérigot 2011)."""
    operator = attempt.problem
    top = attempt.easy_factor
    coarse = None
    if attempt.budget > _LEAST_BUDGET:
        coarse = operator.cost.coarser(operator.a, operator.b, operator.reg)
    if coarse is not None and coarse.reg <= operator.reg * max(top, 1):
        attempt.backend.note("start", coarse.name)
        psi = _solve_coarse(attempt, coarse)
        # Go on as if the coarse problem had been the first level.
        top = coarse.reg / operator.reg
        factor = top ** (1 / max(levels_in(top), 1))
        attempt.psi = (psi - operator.xp.vecdot(operator.b, psi)[:, None]) * factor
        top /= factor
    attempt.anneal(top, tuning.LEVEL_TOL)


def _solve_coarse(attempt: Attempt, coarse: Coarse) -> Array:
    """psi on the fine columns, at the coarse problem's reg. The passes count as the attempt's."""
    operator = attempt.problem.like(
        cost=coarse.cost,
        a=coarse.a,
        b=coarse.b,
        reg=coarse.reg,
        accuracy=tuning.LEVEL_TOL / 10,
    )
    operator.log_least_mass = math.log(coarse.lightest) if coarse.lightest else None
    settings = attempt.settings._replace(max_iter=attempt.budget // 2)
    inner = Attempt(operator, 0.0 * coarse.b, settings)
    _approach(inner)
    inner.converge(tuning.LEVEL_TOL / 4, must_finish=False)
    attempt.n_iter += inner.n_iter
    # Half a step of Sinkhorn's, from the coarse rows' potential f to the fine columns.
    here = inner.problem.sweep(inner.psi)
    f = finite_or(operator.xp.log(here.rows) - inner.problem.log_sums(here), -math.inf)
    return -coarse.lift(f) / (1 + operator.kappa.columns)


def start_symmetric(attempt: Attempt) -> None:
    """For a problem from one side to itself, whose two potentials are equal (Feydy et al. 2019).

    The half step psi -> -share * log_sums has a derivative with eigenvalues from -share to 0, for
    the usual costs. Taking 2 / (2 + share) of it divides the error by 3 or more, at any reg.
    """
    operator = attempt.problem
    xp = operator.xp
    attempt.backend.note("start", "symmetric")
    share = 1 / (1 + operator.kappa.rows)
    target = attempt.settings.stop_share * attempt.settings.tol
    for _ in range(min(tuning.SYMMETRIC_STEPS, attempt.budget // 2)):
        here = operator.stable_sweep(attempt.psi)
        attempt.n_iter += 1
        attempt.backend.note("passes", "symmetric sinkhorn", 1)
        step = finite_or(-share * operator.log_sums(here) - attempt.psi, 0.0)
        step = xp.where(operator.b > 0, step - xp.vecdot(here.rows, step)[:, None], 0.0)
        # A plan that falls into blocks has right marginals long before the two sides agree.
        disagreement = xp.vecdot(here.rows, xp.abs(step))
        if xp.all(xp.maximum(here.error, disagreement) <= target):
            return
        attempt.psi = attempt.psi + step * (2 / (2 + share))
