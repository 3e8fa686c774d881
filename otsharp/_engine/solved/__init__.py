"""A solved batch of problems of mass 1: its potentials on every bin, and its adjoint."""
