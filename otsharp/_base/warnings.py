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

from .arrays import greatest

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


def missing(errors: np.ndarray, tol: float) -> np.ndarray:
    """The errors that are over ``tol``, or NaN."""
    return errors[:0] if greatest(errors) <= tol else errors[~(errors <= tol)]


def warn_short(
    stage: str, measure: str, errors: np.ndarray, tol: float, advice: str, items: int = 0
) -> None:
    """Of the ``errors`` that miss ``tol``, if any. They may be those of only some ``items``."""
    if not (len(errors) and len(missed := missing(errors, tol))):
        return
    items = items or len(errors)
    which = f" for {len(missed)} of {items} items" if items > 1 else ""
    if math.isnan(worst := missed.max()):
        warn(f"{stage} broke down{which}. Do not use its result: raise reg.")
    else:
        reached = f"the {measure} is {worst:.3g}, above tol={tol:.3g}"
        warn(f"{stage} did not converge{which}: {reached}. {advice}")
