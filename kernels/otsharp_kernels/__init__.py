"""Compiled kernels beneath otsharp. They take plain arrays and are not a public interface.

cpu       launches the CPU's kernels on threads, and imports no compiler
source    those kernels, in Numba
builder   turns that source into an extension module, when the package is built
simplex   the network simplex, in plain Python that ``source`` compiles. So is ``flow``
cuda      the GPU's kernels
"""
