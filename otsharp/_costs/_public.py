"""What the public classes of costs share."""

from collections.abc import Callable, Mapping
from typing import ClassVar, TypeAlias

from .._base import Array, ArrayLike, Pytree


class Described(Pytree):
    """A frozen description of a cost."""

    # For a mean that has no closed form. The public layer supplies it, since it takes the engine.
    _streamed_mean: ClassVar[Callable[["Described"], Array]]

    def __setstate__(self, state: Mapping[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
        self._tell_jax()


CostLike: TypeAlias = ArrayLike | Described
