"""One attempt at a batch, step by step: the policy's methods, then a check on the cost itself."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._backends import tuning
from .._base.arrays import distance1, finite_or, mean_size
from .._base.types import Array
from .._policy import Stage
from ._adjoint import Adjoint
from ._anderson import Anderson
from ._ascent import Ascent, Method, ascend, ascend_fused
from ._continuation import Continuation
from ._newton import Newton
from ._operator import PlanOperator
from ._sums import CostSums, measured_sums

_KERNELS = 4  # that an attempt may try at the final reg, each twice as accurate as the last


class Fit(NamedTuple):
    """What the solver found."""

    operator: PlanOperator
    psi: Array
    sums: CostSums
    error: np.ndarray  # of the marginals
    n_iter: np.ndarray
    adjoint: Adjoint | None = None  # of the sharp value, where a kernel has solved that too


class Attempt(Continuation[PlanOperator]):
    @property
    def newton_leads(self) -> bool:
        return self.problem.direct_passes <= self.backend.policy.newton_leads_up_to

    def stages(self, must_finish: bool) -> Iterator[Stage]:
        operator = self.problem
        kernel = operator.kernel or operator.build(self.psi)
        local = bool(kernel.blocks or kernel.flows)
        plan: Literal["tree", "local", "dense"] = "local" if local else "dense"
        if not self.newton_leads and operator.is_tree:
            plan = "tree"

        def on_stall() -> bool:
            operator.stalled = True
            return operator.is_tree

        looks = on_stall if kernel.sparse else None
        del kernel  # which must not outlive the operator's use of it
        if plan == "tree" and not operator.was_tree:
            operator.was_tree = True
            operator.build(self.psi)  # with its weaker entries
        yield from self.backend.policy.schedule(operator.direct_passes, plan, must_finish, looks)

    def ascend(self, stage: Stage, problem: PlanOperator, psi: Array, target: np.ndarray) -> Ascent:
        limits = target, int(stage.passes), self.settings.report
        accelerated = stage.method == "anderson"
        if accelerated and self.backend.policy.fused:
            found = ascend_fused(problem, psi, *limits)
        else:
            method: Method[PlanOperator] = Anderson(problem) if accelerated else Newton(problem)
            found = ascend(problem, psi, method, *limits)
        self.problem.anderson_passes = int(found.passes.max()) if accelerated else 0
        return found

    def solve_level(self, tol: float, must_finish: bool) -> None:
        self.converge(tol, must_finish)
        if self.problem.is_tree:
            # A bin's worth of mass in the wrong branch would have far to go at the next level.
            self.converge(min(tol, 0.5 / self.psi.shape[1]))

    def check(self) -> Fit:
        """Measure the marginal error on the cost itself, with no shortcut."""

        def measure(sums: CostSums) -> list[Array]:
            a, b = sums.wanted
            errors = distance1(sums.columns, b), mean_size(a, 1 - sums.rows)
            return [*errors, mean_size(a, finite_or(sums.log_sums, 0.0)), mean_size(b, self.psi)]

        sums, (columns, rows, *sizes) = measured_sums(self.problem, self.psi, measure)
        # The cost and large potentials are rounded about four times here, and as often in a plan.
        rounding = 4 * self.problem.limits.eps * sum(sizes)
        error = np.maximum(columns + rows, rounding) + 2 * sums.error
        return Fit(self.problem, self.psi, sums, error, self.n_iter)

    def finish(self) -> tuple[Fit, np.ndarray]:
        """Converge at the final reg, and say which items another attempt could improve."""
        tol = self.settings.tol
        target = tol * (tuning.NEWTON_STOP if self.newton_leads else self.settings.stop_share)
        for _ in range(_KERNELS):
            reached = self.converge(target)
            fit = self.check()
            short = ~(fit.error <= tol)
            if short.any():  # but not those that only rounding holds back
                short &= ~(fit.error <= 8 * self.attainable(0.0))
            if not (short & reached).any() or self.budget <= 0:
                break
            self.backend.note("fallbacks", "finer kernel")
            self.problem = self.problem.at(self.problem.reg, self.problem.accuracy / 2)
        return fit, short
