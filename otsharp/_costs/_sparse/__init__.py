"""A cost on listed pairs, whose time and memory are linear in their number. Other pairs cost inf.

Start at _sparse.py, which has the public `Sparse` and its `Kind`. A user's matrix is split into a
pattern, which belongs to the kind, and a vector of values, which is the kind's only array.

    _formats.py    splits the matrices of SciPy, CuPy, PyTorch and JAX, and rebuilds them
    _torch.py      the part of that which needs PyTorch's autograd
    _pattern.py    `Pattern`: which pairs are listed, sorted by rows or by columns
    _listed.py     `Listed`, the `Cost`, and `ListedTable`, the layout of its plans
"""
