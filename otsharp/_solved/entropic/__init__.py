"""Entropic transport: potentials on every bin, their adjoint, and what follows from both."""
