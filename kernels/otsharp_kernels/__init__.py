"""Compiled kernels beneath otsharp. They take plain arrays and are not a public interface."""


class CompileError(RuntimeError):
    """The installed compiler cannot build a kernel."""
