"""What the public classes of costs share."""

from collections.abc import Mapping
from typing import TypeAlias

from .._base.pytrees import Pytree
from .._base.types import ArrayLike


class Described(Pytree):
    """A frozen description of a cost."""

    def __setstate__(self, state: Mapping[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
        self._tell_jax()


CostLike: TypeAlias = ArrayLike | Described
