"""Benchmarks and experiments. Run each from the repository root as ``python -m bench.NAME``."""

import otsharp_kernels

# So that one call is warm-up enough, however small. The release that is timed beside has no switch.
if hasattr(otsharp_kernels, "may_compile"):
    otsharp_kernels.may_compile.set()
