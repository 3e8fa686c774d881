"""The backends that ship with otsharp. Each imports its libraries only when it is loaded."""

import functools
import importlib.util
import sys

import array_api_compat as compat

from .._base.arrays import FUSERS, NAMESPACES, to_host
from .._base.libraries import detached, device_kind, on_device
from .._base.types import Array, Unchecked
from .._policy import CUDA, NUMBA
from . import _reference
from ._backend import PRIMITIVES, Backend, Scope, Simplices
from ._clouds import CloudPrimitives
from ._sparse import Triplets, sparse_of
from ._steps import FusedSteps


def _primitives(module: object) -> dict[str, Unchecked]:
    return {name: getattr(module, name) for name in PRIMITIVES}


def _overridden(generic: type, module: object) -> Unchecked:
    """A subclass of the generic primitives, with the module's own wherever it has one."""
    overrides = {
        name: getattr(module, name)
        for name in vars(generic)
        if not name.startswith("_") and hasattr(module, name)
    }
    return type(generic.__name__, (generic,), overrides)


def load_array_api() -> Backend:
    return Backend("array-api", **_primitives(_reference), clouds=CloudPrimitives, scope=on_device)


def jit_disabled() -> bool:
    """Whether Numba is told to interpret, as in coverage runs. The kernels only run compiled."""
    config = getattr(sys.modules.get("numba"), "config", None)
    return bool(getattr(config, "DISABLE_JIT", False))


def load_numba() -> Backend:
    """The CPU's kernels. They are written in Numba, and have mostly been built with the package."""
    from otsharp_kernels.cpu import blas, clouds, kernels, primitives, runs, simplex, steps, threads

    kernels.origin()  # raises an error with the reason, if they cannot run

    def sparse(kernel: Array, least: float) -> Triplets | None:
        if kernel.dense:
            return sparse_of(kernel.storage, least)
        rows, columns, values = primitives.entries(kernel, least)
        return Triplets(rows=rows, columns=columns, values=values)

    return Backend(
        "numba",
        **_primitives(primitives),
        clouds=_overridden(CloudPrimitives, clouds),
        entry_bytes=primitives.entry_bytes,
        logged=primitives.logged,
        normalise=primitives.normalise,
        cheapest=primitives.cheapest,
        simplex=Simplices(
            solve_small=simplex.solve_small,
            on_arcs=simplex.Simplex,
            stranded=simplex.stranded,
        ),
        runs=runs.Runs,  # type: ignore[arg-type]
        steps=FusedSteps(
            ascent=steps.Ascent,
            conjugate_gradients=steps.ConjugateGradients,
            solve_whole=steps.solve_whole,
            project_whole=steps.project_whole,
        ),
        stacked=primitives.stacked,
        sparse=sparse,
        width=threads.count,
        receive=to_host,
        scope=lambda array: blas.serial(),
        run_all=threads.run_all,
        one_thread=threads.alone,
        policy=NUMBA,
    )


def has_cupy() -> bool:
    blocked = "cupy" in sys.modules and sys.modules["cupy"] is None
    return not blocked and importlib.util.find_spec("cupy") is not None


def can_probe() -> bool:
    return has_cupy() and bool(sys.executable) and not getattr(sys, "frozen", False)


_PROBE = """
import sys
sys.path[:] = sys.argv[1:]
from otsharp._backends._builtin import load_cupy
try:
    load_cupy()
except RuntimeError as error:
    sys.exit(" ".join(str(error).split()))
"""


@functools.cache
def probe_cupy() -> str | None:
    """Why CuPy cannot run, if so. Another process asks, since CUDA once started breaks a fork."""
    import subprocess

    command = [sys.executable, "-c", _PROBE, *map(str, sys.path)]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if run.returncode == 0:
        return None
    lines = run.stderr.splitlines()
    return lines[-1] if lines else f"starting it ended a process with {run.returncode}."


def load_cupy() -> Backend:
    try:
        import cupy
    except ImportError as error:
        raise RuntimeError(
            f"CuPy cannot be imported ({error}). Install otsharp's extra `cuda12` or `cuda13`, "
            "whichever matches your driver, or `pip install 'cupy-cuda12x[ctk]'`."
        ) from error
    from otsharp_kernels.cuda import (
        chains,
        clouds,
        coarse,
        device,
        grids,
        placed,
        primitives,
        runs,
        steps,
        sweeps,
    )

    device.require_gpu()
    plain = importlib.import_module("array_api_compat.cupy")
    NAMESPACES.setdefault(cupy.ndarray, chains.CuPyNamespace(plain))
    NAMESPACES[chains.Term] = chains.TERMS
    FUSERS[:] = [chains.in_one_launch]

    def receive(array: Array) -> Array:
        if compat.is_cupy_array(array):
            return array
        if device_kind(array) == "cuda":
            return cupy.from_dlpack(detached(array))
        return cupy.asarray(to_host(array))

    def scope(array: Array) -> Scope:
        if device_kind(array) != "cuda":
            return device.scope(None)
        index = int(array.__dlpack_device__()[1])
        if compat.is_torch_array(array):
            return device.torch_scope(sys.modules["torch"].cuda, index)
        return device.scope(index)

    return Backend(
        "cupy",
        **_primitives(primitives),
        clouds=_overridden(CloudPrimitives, clouds),
        entry_bytes=primitives.entry_bytes,
        logged=lambda kernel: kernel.logged(),
        sparse=lambda kernel, least: sparse_of(kernel.matrix, least),
        stacked=sweeps.stacked,
        rough_stream=primitives.rough_stream,
        separable=grids.separable,
        placed=placed.placed,
        coarse_solver=coarse.coarse_solver,
        runs=runs.Runs,  # type: ignore[arg-type]
        steps=FusedSteps(
            ascent=steps.Ascent,
            conjugate_gradients=steps.ConjugateGradients,
            solve_whole=steps.solve_whole,
        ),
        receive=receive,
        scope=scope,
        free_bytes=device.free_bytes,
        on_buffers=device.on_buffers,
        policy=CUDA,
    )
