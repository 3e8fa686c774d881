"""The cost ``M_ij = Σ_axes |x_i - x_j| ** power`` between the nodes of a grid.

Start at _grid.py, which has the public `Grid` and its `GridKind`. The kind's `load` makes a
`Separable` (_separable.py): the `Cost`, which works one axis at a time and never forms the matrix.
"""
