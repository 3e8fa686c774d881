"""Benchmarks and experiments. Run each from the repository root as ``python -m bench.NAME``.

The work is in the three folders. Beside `report` and `workloads`, the files here only start it.
"""
