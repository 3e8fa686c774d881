"""Compile each kernel on first use, for one signature, with a disk cache where one is writable."""

import functools
import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numba
from numba import types
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from .. import CompileError, NotCompiled, may_compile
from .._types import DType, Value

# The kernels allocate nothing, so reference counting is left out.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Numba's cache misses edits to callees in other files, so the sources become part of its key.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]

# Held across a fork, so that no child inherits a compiler lock whose owner is gone.
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


INNER = {"no_cpython_wrapper": True, **_OPTIONS}
# Unlike `njit`, this does not compile a function again for each literal argument.
helper = register_jitable(forceinline=True, **INNER)


def reads(ndim: int, dtype: DType = types.float64, layout: str = "C") -> Value:
    """The type of an input. Writable arrays convert to it, so both share one compilation."""
    return types.Array(dtype, ndim, layout, readonly=True)


def writes(ndim: int, dtype: DType = types.float64) -> Value:
    """The type of an output."""
    return types.Array(dtype, ndim, "C")


_SILENT = 2.0  # seconds of compiling, after which a person at a terminal is told why they wait
_NOTICE = "otsharp is compiling its kernels, once. `python -m otsharp --compile` does that ahead.\n"


class _OnCacheMiss(Compiler):
    """Numba comes here only for what it could not load."""

    silent = _SILENT  # what is left of that time

    def compile_extra(self, function: Callable[..., Value]) -> Value:
        if not may_compile.is_set():
            raise NotCompiled
        left, start = _OnCacheMiss.silent, time.monotonic()
        if not (left > 0 and sys.stderr and sys.stderr.isatty()):
            return super().compile_extra(function)
        notice = threading.Timer(left, _announce)
        notice.start()
        try:
            return super().compile_extra(function)
        finally:
            notice.cancel()
            notice.join()
            if _OnCacheMiss.silent:
                _OnCacheMiss.silent = max(left - (time.monotonic() - start), 1e-3)


def _announce() -> None:
    _OnCacheMiss.silent = 0.0
    sys.stderr.write(_NOTICE)


KERNELS: list["Kernel"] = []  # all that have been declared


class Kernel:
    """A function of ``(*arguments, first_row, last_row)`` that runs without the GIL."""

    def __init__(self, function: Callable[..., Value], arguments: tuple[Value, ...]) -> None:
        function.__qualname__ = f"{function.__name__}_{_DIGEST}"
        self._function = function
        self._signature = (*arguments, types.intp, types.intp)
        self._compiled: Callable[..., Value] | None = None
        self._missed = False  # whether the cache has been found to lack it
        KERNELS.append(self)

    def compiled(self) -> Callable[..., Value]:
        if self._compiled is None:
            if self._missed and not may_compile.is_set():
                raise NotCompiled
            with _compiling:
                self._compiled = self._compiled or self._compile()
        return self._compiled

    def _compile(self) -> Callable[..., Value]:
        jit = functools.partial(numba.njit, pipeline_class=_OnCacheMiss, **_OPTIONS)
        # Unpickling a damaged file can raise nearly anything, and so can a changed Numba.
        for cache, afresh in (True, False), (True, True), (False, False):
            try:
                dispatcher = jit(self._function, cache=cache)
                if afresh:
                    dispatcher.recompile()  # which forgets this kernel's files
                dispatcher.compile(self._signature)
                dispatcher.disable_compile()
                return dispatcher
            except NotCompiled:
                self._missed = True
                raise
            except Exception as error:
                cause = error
        reason = " ".join(repr(cause).split())[:300]
        raise CompileError(
            f"Numba {numba.__version__} cannot compile {self._function.__name__} ({reason}). "
            "Upgrade otsharp, or install an older Numba."
        ) from cause


def kernel(*arguments: Value) -> Callable[[Callable[..., Value]], Kernel]:
    """Declare a kernel by the types of the arguments before its row range."""
    return lambda function: Kernel(function, arguments)
