"""The CUDA source and how it is compiled. This module needs no CuPy."""

from importlib import resources

OPTIONS = ("--std=c++17",)
_FILES = "block", "tiles", "exact", "sweep", "steps", "whole", "clouds", "grids"


def text() -> str:
    files = resources.files(__package__)
    return "\n".join((files / f"{name}.cu").read_text("utf-8") for name in _FILES)
