"""The CUDA source and how it is compiled. This module needs no CuPy."""

from importlib import resources

OPTIONS = ("--std=c++17",)


def text() -> str:
    files = resources.files(__package__)
    return "\n".join((files / f"{name}.cu").read_text() for name in ("tiles", "exact", "sweep"))
