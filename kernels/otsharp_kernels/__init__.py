"""Compiled kernels beneath otsharp. They take plain arrays and are not a public interface."""

import threading

# Until this is set, the CPU kernels are only loaded from Numba's cache. It is never cleared.
may_compile = threading.Event()


class CompileError(RuntimeError):
    """The installed compiler cannot build a kernel."""


class NotCompiled(Exception):
    """A kernel is not in the cache, and `may_compile` is not set."""
