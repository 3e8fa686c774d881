"""The CPU's kernels, in Numba. Only the builder imports this, or a package that has none built."""

import importlib

from .declare import KERNELS, Declared

_MODULES = "direct neighbours pairs projections runs simplex stabilized steps team whole"


def declared() -> dict[str, Declared]:
    """Every kernel, by its name."""
    for module in _MODULES.split():
        importlib.import_module(f"{__name__}.{module}")
    return KERNELS
