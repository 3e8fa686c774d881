"""``python -m otsharp``: what is installed, what can run, and whether it gives the right answer."""

import argparse
import platform
import sys
import time
from collections.abc import Sequence
from importlib import metadata

import numpy as np

from . import __version__, value_and_grad
from ._backends import compile_all, diagnose, kernels_in_use

_PACKAGES = (
    "numpy numba array-api-compat array-api-extra cupy-cuda12x cupy-cuda13x torch jax dask "
    "scikit-learn"
)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _answer(backend: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    a, b, cost = rng.dirichlet(np.ones(300)), rng.dirichlet(np.ones(270)), rng.random((300, 270))
    value, gradient = value_and_grad(a, b, cost, 0.01, tol=1e-10, backend=backend)
    return np.append(gradient, value)


def _compile() -> int:
    """If they are not built, fill Numba's cache with the kernels, so that no later call waits."""
    start = time.perf_counter()
    print(f"{compile_all()} kernels are ready, after {time.perf_counter() - start:.0f} s.")
    return 0


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m otsharp", description=__doc__)
    parser.add_argument("--compile", action="store_true", help="compile every CPU kernel now")
    if parser.parse_args(arguments).compile:
        try:
            return _compile()
        except RuntimeError as error:
            parser.exit(1, f"{error}\n")
    print(f"otsharp {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in _PACKAGES.split():
        print(f"  {package}: {_version(package)}")
    print("Backends, each checked against 'array-api' on a 300 x 270 problem:")
    reference, failed = _answer("array-api"), False
    for name, reason in diagnose().items():
        if reason is not None:
            print(f"  {name}: cannot run: {reason}")
            continue
        try:
            start = time.perf_counter()
            gap = np.abs(_answer(name) - reference).max()
            right, seconds = gap < 1e-7, time.perf_counter() - start
            verdict = f"{'ok' if right else 'WRONG'}: differs by {gap:.1e}, in {seconds:.2f} s"
        except Exception as error:  # the report must go on to the other backends
            right, verdict = False, f"FAILED: {error!r}"
        print(f"  {name}: {verdict}")
        if name == "numba":
            print(f"    Its kernels are {kernels_in_use()}.")
        failed |= not right
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
