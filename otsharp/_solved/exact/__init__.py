"""Exact transport. `_routes` finds a `Vertex`, by `_line`, the dense simplex or `_generation`.

`_exact` is its `Solved`. The other files work on the finished plan.
"""
