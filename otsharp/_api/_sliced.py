"""The public `sliced`."""

import array_api_compat as compat
import numpy as np

from .._base.arrays import namespace
from .._base.checks import generator, whole_number
from .._base.libraries import concrete, on_device, untraced
from .._base.reading import kept, read
from .._base.types import Array, ArrayLike
from .._costs import projected, result_dtype
from .._inputs import layout_of, read_arguments
from ._cloud import PointCloud
from ._functions import sharp


@untraced
def sliced(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cloud: PointCloud,
    projections: int | ArrayLike = 100,
    rng: "int | np.random.Generator | None" = 0,
    *,
    backend: str | None = None,
    progress: bool = False,
) -> Array:
    """The mean exact cost between two clouds' projections on lines. No root is taken.

    It is the sliced Wasserstein cost of Rabin, Peyré, Delon and Bernot (2011), and takes one sort
    for each line. PyTorch and JAX can differentiate it. The other arguments are those of `solve`.

    Parameters
    ----------
    cloud : PointCloud
        On each line the cost is the squared gap under ``"sqeuclidean"``, and the gap itself under
        ``"euclidean"``.
    projections : int or array
        How many directions to draw, or the directions themselves as (count, d). Each is scaled to
        length 1.
    rng : optional
        Anything that `numpy.random.default_rng` takes. The default draws the same directions at
        every call: to train, pass a `Generator`.

    Examples
    --------
    >>> import otsharp
    >>> cloud = otsharp.PointCloud([[0.0, 0.0]], [[3.0, 4.0]])
    >>> float(otsharp.sliced(None, None, cloud, [[1, 0], [0, 1]]))
    12.5
    """
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"cloud must be a PointCloud, got {type(cloud).__name__}.")
    if cloud.metric not in ("sqeuclidean", "euclidean"):
        raise ValueError(
            f"cloud must have the metric 'sqeuclidean' or 'euclidean', got {cloud.metric!r}."
        )
    a, b, projections = map(kept, (a, b, projections))
    arguments = read_arguments(a, b, cloud, reg=0.0)
    items = layout_of(arguments).items  # whose messages have the shapes that were given
    x = read("x", cloud.x)
    d = x.shape[-1] if x.ndim > 1 else 1
    if isinstance(projections, list | tuple) or getattr(projections, "shape", ()) != ():
        directions = read("projections", projections)
        if directions.ndim != 2 or directions.shape[1] != d or not directions.shape[0]:
            shape = tuple(directions.shape)
            raise ValueError(f"projections must be a count, or of shape (count, {d}), got {shape}.")
    else:
        directions = generator(rng).normal(size=(whole_number("projections", projections), d))
    given = {key.name: array for key, array in arguments.arrays.items()}
    for name, array in (*given.items(), ("projections", directions)):
        if compat.is_dask_array(array):
            concrete(name, array)  # which refuses it
    a, b = (z if z is None or z.ndim == 1 else z[..., None, :] for z in map(given.get, "ab"))
    with on_device(next((z for z in given.values() if not isinstance(z, np.ndarray)), x)):
        sums = []
        for places in projected(given | {"projections": directions}, items):
            lines = PointCloud(*places, cloud.metric)
            costs = sharp(a, b, lines, 0.0, backend=backend, progress=progress)
            sums.append(namespace(costs).sum(costs, axis=-1))
        mean = sum(sums[1:], sums[0]) / directions.shape[0]
        # The directions decide the result's dtype only if they alone decide its library.
        hosted = all(isinstance(z, np.ndarray) for z in given.values())
        deciding = (
            {"projections": directions}
            if hosted and not isinstance(directions, np.ndarray)
            else given
        )
        return namespace(mean).astype(mean, result_dtype(deciding))
