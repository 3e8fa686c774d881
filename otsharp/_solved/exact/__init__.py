"""Exact transport: a vertex of the polytope, and the duals that prove it optimal."""
