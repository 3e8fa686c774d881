"""The backends that ship with otsharp. Each imports its libraries only when it is loaded."""

from typing import Any

from .._arrays import to_host
from . import _reference
from ._backend import PRIMITIVES, Backend


def _primitives(module: Any) -> dict[str, Any]:
    return {name: getattr(module, name) for name in PRIMITIVES}


def load_array_api() -> Backend:
    return Backend("array-api", **_primitives(_reference))


def load_numba() -> Backend:
    try:
        from otsharp_kernels import cpu
    except ImportError as error:
        raise RuntimeError(
            f"Numba cannot be imported ({error}). Install it with `pip install --upgrade numba`."
        ) from error
    return Backend(
        "numba",
        **_primitives(cpu),
        receive=to_host,
        scope=lambda array: cpu.threads.serial_blas(),
        run_all=cpu.threads.run_all,
    )
