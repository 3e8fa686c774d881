"""Tell the user when something stops short."""

import contextlib
import math
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("otsharp_warnings", default=None)


class ConvergenceWarning(UserWarning):
    """A solve stopped before it reached ``tol``. The message says how far it got."""

    __module__ = "otsharp"


def warn(message: str) -> None:
    """Warn, pointing at the line that called into this package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frames = enumerate(traceback.walk_stack(sys._getframe()))
    outermost = max(k for k, (frame, _) in frames if frame.f_code.co_filename.startswith(_PACKAGE))
    warnings.warn(message, ConvergenceWarning, stacklevel=outermost + 2)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, which `warnings.catch_warnings` cannot do safely."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


class Shortfall:
    """Counts the items of a batch that miss ``tol``, for one warning at the end."""

    def __init__(self, stage: str, measure: str, tol: float) -> None:
        self._stage, self._measure, self._tol = stage, measure, tol
        self._items = self.missed = 0
        self._worst = 0.0

    def add(self, errors: np.ndarray) -> None:
        self._items += len(errors)
        if not errors.max() <= self._tol:
            self.missed += int((~(errors <= self._tol)).sum())
            self._worst = float(np.maximum(self._worst, errors.max()))

    def warn(self, advice: str) -> None:
        if not self.missed:
            return
        which = f" for {self.missed} of {self._items} items" if self._items > 1 else ""
        if math.isnan(self._worst):
            warn(f"{self._stage} broke down{which}. Do not use its result: raise reg.")
            return
        warn(
            f"{self._stage} did not converge{which}: the {self._measure} is "
            f"{self._worst:.3g}, above tol={self._tol:.3g}. {advice}"
        )
