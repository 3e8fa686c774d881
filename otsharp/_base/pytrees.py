"""Tell JAX of our classes, without ever importing it first."""

import contextlib
import sys
from typing import ClassVar

from .libraries import is_compiling
from .types import Namespace


class Pytree:
    """All its subclasses are registered whenever one of them is made or loaded."""

    __slots__ = ()
    _pending: ClassVar[list[type["Pytree"]]] = []

    def __init_subclass__(cls) -> None:
        Pytree._pending.append(cls)

    @staticmethod
    def _tell_jax() -> None:
        while not is_compiling() and "jax" in sys.modules and Pytree._pending:
            with contextlib.suppress(IndexError):  # another thread was first
                Pytree._pending.pop()._register(sys.modules["jax"].tree_util)

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        tree_util.register_static(cls)
