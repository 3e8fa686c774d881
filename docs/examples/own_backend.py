"""A backend that stores the kernel as SciPy sparse matrices, and inherits all else."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import otsharp


def entries(cost, item):
    """One item's cost matrix. A leading axis of length 1 is shared by all the items."""
    first, second = (array[item % len(array)] for array in cost[:2])
    if len(cost) == 2:  # values and an offset
        return first.astype(float) - second
    return cdist(first.T, second.T, "sqeuclidean" if cost.squared else "euclidean")


def absorb(cost, reg, g, accuracy, floor, limit):
    kernels, shifts = [], []
    for item, potential in enumerate(g):
        logits = potential - entries(cost, item) / reg
        shifts.append(logits.max(axis=1))
        logits -= shifts[-1][:, None]
        kernels.append(csr_array(np.where(logits > floor, np.exp(logits), 0)))
    return kernels, np.array(shifts)


def product(kernels, v, w, power):
    rows = None if v is None else np.array([kernel @ x for kernel, x in zip(kernels, v)])
    if w is None:
        return rows, None
    if power:
        w = w * rows if power > 0 else np.where(rows > 0, w / rows, 0)
    return rows, np.array([x @ kernel for kernel, x in zip(kernels, w)])


otsharp.register_backend("scipy-sparse", {"absorb": absorb, "product": product})

cloud = otsharp.PointCloud(*np.random.default_rng(0).random((2, 300, 2)))
mine = otsharp.sharp(None, None, cloud, 1e-3, backend="scipy-sparse")
print(mine)
assert np.isclose(mine, otsharp.sharp(None, None, cloud, 1e-3))
