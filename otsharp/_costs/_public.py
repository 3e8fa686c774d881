"""What the public classes of costs share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TypeAlias

from .._base.pytrees import Pytree
from .._base.types import ArrayLike
from ._geometry import Arrays
from ._kind import Kind


class Described(Pytree):
    """A cost that is no plain matrix, as the user passes it.

    To JAX it is a constant. One that holds arrays overrides `_register`, as `PointCloud` does.
    """

    @abstractmethod
    def _describe(self) -> tuple[Kind, Arrays]:
        """Its kind, and the arrays that it is made of."""

    def __setstate__(self, state: Mapping[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
        self._tell_jax()


CostLike: TypeAlias = ArrayLike | Described
