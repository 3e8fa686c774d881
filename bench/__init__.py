"""Benchmarks and experiments. Run each from the repository root as ``python -m bench.NAME``."""

from otsharp_kernels import may_compile

may_compile.set()  # so that one call is warm-up enough, however small the problem
