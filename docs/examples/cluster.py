"""A matrix of distances between digits, on a Dask cluster of two worker processes."""

import dask.array as da
import numpy as np
from distributed import Client
from sklearn.datasets import load_digits

import otsharp

if __name__ == "__main__":
    digits = load_digits()
    images = digits.data[:60] / digits.data[:60].sum(axis=1, keepdims=True)
    stack = da.from_array(images, chunks=(20, -1))
    lazy = otsharp.pairwise(stack, stack, otsharp.Grid((8, 8), spacing=1.0), reg=0.3)

    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        distances = lazy.compute()

    np.fill_diagonal(distances, np.inf)
    same = digits.target[distances.argmin(axis=1)] == digits.target[:60]
    print(f"{same.mean():.0%} of the digits have a nearest neighbour of their own class.")
    assert same.mean() > 0.8
