"""Optimal transport with the sharp Sinkhorn distance and its exact gradient."""

from ._api import (
    Barycenter,
    CloudBarycenter,
    Gromov,
    PointCloud,
    Solution,
    Wasserstein,
    barycenter,
    cloud_barycenter,
    divergence,
    gromov,
    pairwise,
    plan,
    regularized,
    sharp,
    sliced,
    solve,
    value_and_grad,
    wasserstein,
)
from ._backends import available_backends, register_backend, use_backend
from ._base.warnings import ConvergenceWarning
from ._costs import Grid, Sparse

__version__ = "0.3.0"

__all__ = [
    "Barycenter",
    "CloudBarycenter",
    "ConvergenceWarning",
    "Grid",
    "Gromov",
    "PointCloud",
    "Solution",
    "Sparse",
    "Wasserstein",
    "available_backends",
    "barycenter",
    "cloud_barycenter",
    "divergence",
    "gromov",
    "pairwise",
    "plan",
    "register_backend",
    "regularized",
    "sharp",
    "sliced",
    "solve",
    "use_backend",
    "value_and_grad",
    "wasserstein",
]
