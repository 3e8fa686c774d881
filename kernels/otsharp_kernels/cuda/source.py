"""The CUDA source and how it is compiled. This module needs no CuPy."""

from importlib import resources

from .. import tuning

OPTIONS = ("--std=c++17",)
_FILES = (
    "block",
    "tiles",
    "direct",
    "sweep",
    "steps",
    "whole",
    "clouds",
    "grids",
    "runs",
    "placed",
    "coarse",
)


def text() -> str:
    shared = (f"constexpr auto {k} = {x!r};" for k, x in vars(tuning).items() if k.isupper())
    files = (resources.files(__package__) / f"{name}.cu" for name in _FILES)
    return "\n".join([*shared, *(file.read_text("utf-8") for file in files)])
