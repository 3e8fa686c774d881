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
    """All the files as one, after a constant for each name in `tuning`."""
    constants = [
        f"constexpr auto {name} = {value!r};"
        for name, value in vars(tuning).items()
        if name.isupper()
    ]
    files = [(resources.files(__package__) / f"{name}.cu").read_text("utf-8") for name in _FILES]
    return "\n".join(constants + files)
