"""The primitives on the CPU. They launch the kernels of `kernels` on the threads of `threads`."""
