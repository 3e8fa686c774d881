"""Each kernel by its name: from the module that was built with the package, or else from Numba."""

import functools
import importlib
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..digest import source_digest
from ..layout import name_of

Kernel = Callable[..., bool]  # of its arguments, then the first row and the row to stop at


class Origin(NamedTuple):
    """Where the kernels come from."""

    target: str | None  # the processors that they were built for, or None if Numba compiles them
    reason: str  # why they are not built ones, if so
    names: Callable[[], Sequence[str]]
    kernel: Callable[[str], Kernel]


def _built() -> Origin | str:
    """The kernels that were built with the package, or the reason why they cannot be used."""
    asked = os.environ.get("OTSHARP_KERNELS", "")
    if asked == "numba":
        return "OTSHARP_KERNELS asks for that"
    try:
        module = importlib.import_module("otsharp_kernels._built")
    except ModuleNotFoundError:
        return "none were built when the package was installed, which takes a C compiler"
    except ImportError as error:
        return f"the built ones cannot be loaded ({error})"
    if source_digest() not in (module.digest, None):
        return "their source has been edited since they were built"
    usable = [target for target, runs_here in module.targets.items() if runs_here]
    if not usable:
        return f"they were built for {' and '.join(module.targets)}, which this processor is not"
    if asked and asked not in usable:
        raise RuntimeError(f"OTSHARP_KERNELS must be one of {[*usable, 'numba']}, got {asked!r}.")
    target = asked or usable[-1]
    by_name = module.kernels(target)
    return Origin(target=target, reason="", names=by_name.keys, kernel=by_name.__getitem__)


@functools.cache
def origin() -> Origin:
    """Raises a `RuntimeError` if no kernel can run."""
    built = _built()
    if isinstance(built, Origin):
        return built
    try:
        from ..source import jit
    except Exception as error:  # a Numba whose private names have moved may raise anything
        raise RuntimeError(
            f"its kernels are not built ones, since {built}, and Numba cannot be imported "
            f"({error!r}). Reinstall otsharp where there is a C compiler, or reinstall Numba."
        ) from error
    jit.require_working()
    return Origin(target=None, reason=built, names=jit.names, kernel=jit.compiled)


@functools.cache
def kernel(stem: str, *dtypes: np.dtype) -> Kernel:
    """``dtypes`` choose among the kernels that one function gives."""
    return origin().kernel(name_of(stem, *dtypes))


def compile_all() -> int:
    """Compile or load every kernel, and count them."""
    return len([origin().kernel(name) for name in origin().names()])
