import numpy as np

from ._array import lifted

__all__ = ["solve"]
lstsq = lifted(np.linalg.lstsq)


def solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("CuPy's solve does not broadcast")
    return lifted(np.linalg.solve)(a, b)
