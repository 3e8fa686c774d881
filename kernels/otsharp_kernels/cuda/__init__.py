"""The primitives as CUDA kernels. `source` needs no CuPy; `device` and `launchers` do."""
