"""Where the O(nm) work runs."""

from ._backend import Backend, Matrix, Points, Weighting
from ._registry import (
    available_backends,
    choose,
    diagnose,
    named,
    register_backend,
    requested,
    use_backend,
)

__all__ = [
    "Backend",
    "Matrix",
    "Points",
    "Weighting",
    "available_backends",
    "choose",
    "diagnose",
    "named",
    "register_backend",
    "requested",
    "use_backend",
]
