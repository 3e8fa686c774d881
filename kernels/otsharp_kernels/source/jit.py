"""Where none are built, compile each kernel on first use, with a disk cache if one is writable."""

import contextlib
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import numba

from .._types import Value
from ..digest import source_digest
from . import declared
from .internals import KERNEL_OPTIONS, only_for

_KERNELS = declared()
_DIGEST = source_digest()
_PROBE = "extent"  # a short kernel that uses all that the others do of Numba
_NOTICE = "otsharp is compiling its kernels, once. `python -m otsharp --compile` does that ahead.\n"
_LOADING = 0.2  # seconds, within which a kernel has come from the cache
_silent = 2.0  # seconds of compiling, after which a person at a terminal is told why they wait

# Held across a fork, so that no child inherits a compiler lock whose owner is gone.
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def _announce() -> None:
    global _silent
    _silent = 0.0
    sys.stderr.write(_NOTICE)


@contextlib.contextmanager
def _with_notice() -> Iterator[None]:
    global _silent
    if not (_silent and sys.stderr and sys.stderr.isatty()):
        yield
        return
    notice = threading.Timer(_silent, _announce)
    start = time.monotonic()
    notice.start()
    try:
        yield
    finally:
        notice.cancel()
        notice.join()
        spent = time.monotonic() - start
        if _silent and spent > _LOADING:
            _silent = max(_silent - spent, _LOADING)


def _compile(name: str) -> Callable[..., Value]:
    function, arguments = _KERNELS[name]
    # Numba's cache misses edits to callees in other files, so the sources become part of its key.
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    # Unpickling a damaged file can raise nearly anything, and so can a changed Numba.
    for cache, afresh in (True, False), (True, True), (False, False):
        try:
            dispatcher = numba.njit(function, cache=cache, **KERNEL_OPTIONS)
            if afresh:
                dispatcher.recompile()  # which forgets this kernel's files
            only_for(dispatcher, arguments)
            return dispatcher
        except Exception as error:
            cause = error
    reason = " ".join(repr(cause).split())[:300]
    raise RuntimeError(
        f"Numba {numba.__version__} cannot compile {name} ({reason}). Reinstall otsharp where "
        "there is a C compiler, or install an older Numba."
    ) from cause


_once = functools.cache(_compile)


def compiled(name: str) -> Callable[..., Value]:
    with _compiling, _with_notice():
        return _once(name)


def names() -> Sequence[str]:
    return [*_KERNELS]


def require_working() -> None:
    """Fail now, while a call can still choose another backend."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set. Unset it, or name no backend.")
    compiled(_PROBE)
