"""The public `PointCloud`."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import array_api_compat as compat

from .._adapters import dispatch
from .._base.checks import one_of, positive
from .._base.libraries import is_compiling, is_wrapped, on_device, untraced
from .._base.reading import kept, read
from .._base.types import Array, ArrayLike, MetricName, Namespace
from .._costs import (
    METRICS,
    Arrays,
    CloudKind,
    Described,
    FunctionKind,
    Kind,
    mean_distance,
)
from .._inputs import read_arguments
from .._ops import VALUE, MeanCost

_FLAT = 1e20  # a reg, over the cost's range, at which the plan is uniform to rounding


@dataclass(frozen=True, eq=False)
class PointCloud(Described):
    """The distances between two sets of points, computed as they are needed.

    Parameters
    ----------
    x, y : array
        Shapes (..., n, d) and (..., m, d). Leading axes are batch axes, and a vector is a set
        of points on a line. They are not copied.
    metric : {"sqeuclidean", "euclidean", "cosine", "cityblock"} or function
        As in SciPy's ``cdist``. Where a distance has a kink, its gradient is taken as 0. A function
        gets blocks of x and y, as (..., k, d) and (..., l, d'), and gives (..., k, l) costs.
    memory : int, optional
        The bytes that a stored kernel may take: by default the lesser of 1 GiB and a quarter of
        what is free. What does not fit is computed again in each pass, and 0 stores nothing.
        It changes the time, and the results only within ``tol``.

    Examples
    --------
    >>> import otsharp
    >>> cloud = otsharp.PointCloud([[0.0, 0.0]], [[3.0, 4.0]], metric="euclidean")
    >>> value, pull = otsharp.value_and_grad(None, None, cloud, 0.1, wrt="x")
    >>> float(value), pull.round(6).tolist()
    (5.0, [[-0.6, -0.8]])
    """

    x: ArrayLike
    y: ArrayLike
    metric: MetricName | Callable[[Array, Array], Array] = "sqeuclidean"
    memory: int | float | None = None

    def __post_init__(self) -> None:
        # A compiler follows these few tests, so a cloud that passes them stays in its graph.
        if is_compiling() and isinstance(self.metric, str) and self.metric in METRICS:
            x, y = (list(getattr(z, "shape", ())) for z in (self.x, self.y))
            fit = min(len(x), len(y)) > 1 and x[-1] == y[-1] and 0 not in (*x[-2:], y[-2])
            room = self.memory is None or (type(self.memory) in (int, float) and self.memory >= 0)
            if room and (fit or (len(x) == len(y) == 1 and x[0] and y[0])):
                return
        self._check()

    @untraced
    def _check(self) -> None:
        if not callable(self.metric):
            one_of("metric", self.metric, list(METRICS))
        zero = isinstance(self.memory, numbers.Real) and self.memory == 0
        if self.memory is not None and (self.memory is False or not zero):
            positive("memory", self.memory, finite=False)
        self.__setstate__({"x": kept(self.x), "y": kept(self.y)})
        shapes = {"x": tuple(read("x", self.x).shape), "y": tuple(read("y", self.y).shape)}
        for name, shape in shapes.items():
            if not shape or 0 in shape[-2:]:
                raise ValueError(
                    f"{name} must hold points as (..., count, dimension), got {shape}."
                )
        first, second = (shape[-1] if len(shape) > 1 else 1 for shape in shapes.values())
        if first != second and not callable(self.metric):
            raise ValueError(
                f"x has points of dimension {first} but y of dimension {second}: their shapes "
                f"{shapes['x']} and {shapes['y']} must agree on the last axis."
            )

    def mean(self) -> Array:
        """The mean of all the entries of the cost, which PyTorch and JAX can differentiate.

        Its time is linear in the points, or nearly, for every metric but ``"euclidean"`` and
        a function.

        Examples
        --------
        >>> import otsharp
        >>> float(otsharp.PointCloud([0.0, 1.0], [3.0]).mean())
        6.5
        """
        if self.metric == "euclidean" or callable(self.metric):
            means = untraced(dispatch)(MeanCost(), read_arguments(None, None, self, _FLAT))[VALUE]
            with on_device(means):
                return compat.array_namespace(means).mean(means)
        with on_device(self.y if is_wrapped(self.y) else self.x):
            return mean_distance(read("x", self.x), read("y", self.y), METRICS[self.metric])

    def _describe(self) -> tuple[Kind, Arrays]:
        memory = None if self.memory is None else float(self.memory)
        arrays = dict(zip(CloudKind.places, (self.x, self.y)))
        if callable(self.metric):
            return FunctionKind(self.metric, memory, PointCloud), arrays
        return CloudKind(self.metric, memory, PointCloud), arrays

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        def rebuild(
            options: tuple[MetricName, float | None], leaves: Sequence[object]
        ) -> PointCloud:
            # Unchecked, since JAX also puts axis numbers and other objects in a tree's leaves.
            cloud = cls([0.0], [0.0], *options)
            cloud.__setstate__({"x": leaves[0], "y": leaves[1]})
            return cloud

        tree_util.register_pytree_node(cls, lambda c: ((c.x, c.y), (c.metric, c.memory)), rebuild)


# Pickles name a class by its module, and only the public one is promised to stay.
PointCloud.__module__ = "otsharp"
