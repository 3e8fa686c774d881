"""The cost ``M_ij = d(x_i, y_j)`` between two clouds of points.

Start at `CloudKind.load` in _cloud.py, which checks the points and wraps them as `Clouds`
(_points.py). `cost_of` in _piecewise.py then chooses one of three forms of the cost:

    _distances.py    `Distances`: computed from the differences x_i - y_j whenever they are needed
    _tile.py         `Tile`: stored as a matrix, from one matrix product
    _piecewise.py    `Piecewise`: for large clouds, cut into pieces that have one of those two forms

The last has four files to itself:

    _cuts.py         which pairs go into which piece
    _pieces.py       runs over the pieces, and joins their kernels
    _tree.py         sorts the points, so that far pairs can be left out
    _coarse.py       merges near points, for a smaller problem to start from

_cosine.py turns the cosine distance into a squared Euclidean one. _mean.py (the mean distance) and
_projections.py (for sliced transport) need no solver, and work in the caller's own array library.
"""
