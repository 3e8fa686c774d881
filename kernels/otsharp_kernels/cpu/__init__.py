"""Numba kernels. `primitives` and `clouds` launch them on the threads of `threads`."""

import importlib
import pkgutil


def compile_all() -> int:
    """Compile or load every kernel, and count them."""
    from ._compile import KERNELS
    from ._pairs import declare_all

    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    declare_all()
    return len([kernel.compiled() for kernel in KERNELS])
