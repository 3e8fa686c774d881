"""What the public classes of costs share."""

import contextlib
import sys
from collections.abc import Mapping
from typing import ClassVar, TypeAlias

from .._base import ArrayLike, Namespace


class Described:
    """Tells JAX of each class when any cost is made or loaded: otsharp never imports it first."""

    _pending: ClassVar[list[type["Described"]]] = []

    def __init_subclass__(cls) -> None:
        Described._pending.append(cls)

    def __setstate__(self, state: Mapping[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
        while "jax" in sys.modules and Described._pending:
            with contextlib.suppress(IndexError):  # another thread was first
                Described._pending.pop()._register(sys.modules["jax"].tree_util)

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        tree_util.register_static(cls)


CostLike: TypeAlias = ArrayLike | Described
