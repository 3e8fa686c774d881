"""Optimal transport with the sharp Sinkhorn distance and its exact gradient."""

from ._api import pairwise, plan, regularized, sharp, solve, value_and_grad
from ._backends import available_backends, register_backend, use_backend
from ._barycenter import Barycenter, barycenter
from ._convergence import ConvergenceWarning
from ._geometry import Grid, PointCloud
from ._solution import Solution

__version__ = "0.1.0"

__all__ = [
    "Barycenter",
    "ConvergenceWarning",
    "Grid",
    "PointCloud",
    "Solution",
    "available_backends",
    "barycenter",
    "pairwise",
    "plan",
    "register_backend",
    "regularized",
    "sharp",
    "solve",
    "use_backend",
    "value_and_grad",
]
