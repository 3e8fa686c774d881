"""CUDA on the host, under real CuPy. It shows what is computed and launched, and nothing of speed.

`driver` stands for CUDA's runtime and driver, `compiler` for NVRTC, and `libraries` for cuBLAS,
cuSOLVER, Thrust and `cumsum`. All else is CuPy's own code, the kernels that it generates included.
"""

import os

from . import compiler, driver, libraries
from .driver import counts, state
from .libraries import peek

__all__ = ["counts", "peek", "state"]


def before_import():
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is compiled for a device already
    driver.install()
    libraries.install_blas()


def after_import(cupy):
    compiler.install(cupy)
    libraries.install(cupy)
    if compiler.SANITIZE == "address":  # the pool would hide an overrun in its padding
        cupy.cuda.set_allocator(None)
