"""Build the CPU's kernels into the extension module ``otsharp_kernels._built``.

objects    one kernel as object code, with Numba and llvmlite
module.c   the module, which checks the processor and each kernel's arguments
extension  all kernels on all cores, then the C compiler

Building the package does this. After editing a kernel, ``python -m otsharp_kernels.builder`` does
it again in place.
"""
