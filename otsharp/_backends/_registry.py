"""Name backends, and choose one for each call."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar

import array_api_compat as compat
import numpy as np

from .._base.libraries import device_kind
from .._base.stats import Listener
from .._base.types import Array, Unchecked
from . import _builtin
from ._backend import PRIMITIVES, Backend, Primitive, Simplices

_SLOWER = "A slower backend runs in its place; name one to silence this."

_BUILTIN = {
    "numba": _builtin.load_numba,
    "cupy": _builtin.load_cupy,
    "array-api": _builtin.load_array_api,
}
_loaders: dict[str, Callable[[], Backend]] = dict(_BUILTIN)
_loaded: dict[str, Backend] = {}
_claims: dict[str, Callable[[Array], bool]] = {}
_forced: list[tuple[Listener | None, dict[str, Unchecked]]] = []
_selected: ContextVar[str | None] = ContextVar("otsharp_backend", default=None)


def register_backend(
    name: str,
    primitives: Mapping[str, Primitive],
    *,
    default_for: Callable[[Array], bool] | None = None,
) -> None:
    """Add a backend that replaces some primitives and inherits the rest from ``"array-api"``.

    Parameters
    ----------
    name : str
        What ``backend=`` will call it. Registering a name again replaces it.
    primitives : mapping
        Functions by the name of the primitive that they replace.
    default_for : callable, optional
        Given an input array, says whether this backend runs when none is named.
    """
    if not isinstance(name, str) or not name or name in _BUILTIN:
        raise ValueError(f"name must be a string other than {list(_BUILTIN)}, got {name!r}.")
    if not isinstance(primitives, Mapping):
        raise TypeError(f"primitives must map names to functions, got {primitives!r}.")
    for key, function in primitives.items():
        if key not in PRIMITIVES:
            raise ValueError(f"primitives has the unknown key {key!r}. Use any of {PRIMITIVES}.")
        if not callable(function):
            raise TypeError(f"primitives[{key!r}] must be a function, got {function!r}.")
    if default_for is not None and not callable(default_for):
        raise TypeError(f"default_for must be a function of an array, got {default_for!r}.")
    changes: dict[str, Unchecked] = {"name": name, **primitives}
    backend = _loaded[name] = dataclasses.replace(_builtin.load_array_api(), **changes)
    _loaders[name] = lambda: backend
    _claims.pop(name, None)
    if default_for is not None:
        _claims[name] = default_for


@functools.cache
def _discover() -> None:
    """Let installed packages register backends. A broken one fails only when it is named."""
    from importlib.metadata import entry_points

    for entry in entry_points(group="otsharp.backends"):
        try:
            entry.load()()
        except Exception as error:
            reason = f"its entry point {entry.value} raised {error!r}. Reinstall its package."
            _loaders.setdefault(entry.name, functools.partial(_refuse, reason))


def _refuse(reason: str) -> Backend:
    raise RuntimeError(reason)


def _require_known(name: Unchecked, origin: str) -> None:
    _discover()
    if not isinstance(name, str) or name not in _loaders:
        raise ValueError(f"{origin} must be one of {list(_loaders)}, got {name!r}.")


def _load(name: str, origin: str = "backend") -> Backend:
    if isinstance(name, str) and name in _loaded:
        return _loaded[name]
    _require_known(name, origin)
    try:
        return _loaded.setdefault(name, _loaders[name]())
    except RuntimeError as error:
        raise RuntimeError(f"The backend {name!r} cannot run: {error}") from error


def diagnose() -> dict[str, str | None]:
    """For each backend, why it cannot run, or None if it can."""
    _discover()
    reasons: dict[str, str | None] = dict.fromkeys(_loaders)
    for name in reasons:
        if name == "cupy" and name not in _loaded and _builtin.can_probe():
            reasons[name] = _builtin.probe_cupy()
            continue
        try:
            _load(name)
        except RuntimeError as error:
            reasons[name] = str(error.__cause__)
    return reasons


def available_backends() -> list[str]:
    """The names of the backends that can run here.

    Examples
    --------
    >>> import otsharp
    >>> "array-api" in otsharp.available_backends()
    True
    """
    return [name for name, reason in diagnose().items() if reason is None]


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the calls in a ``with`` block on this backend, in this thread or task only.

    Examples
    --------
    >>> import otsharp
    >>> with otsharp.use_backend("array-api"):
    ...     float(otsharp.sharp(None, None, [[3.0]], 1.0))
    3.0
    """
    _load(name)
    token = _selected.set(name)
    try:
        yield
    finally:
        _selected.reset(token)


def requested_backend(backend: str | None) -> str | None:
    """The backend that the argument or `use_backend` names, whether or not it can run here."""
    if backend is None:
        return _selected.get()
    _require_known(backend, "backend")
    return backend


def named_backend(backend: str | None) -> str | None:
    """The backend that is `requested_backend`, or else that the environment names."""
    if (name := requested_backend(backend)) is not None:
        return _load(name).name
    name = os.environ.get("OTSHARP_BACKEND")
    return _load(name, "OTSHARP_BACKEND").name if name else None


@functools.cache
def _on_cpu() -> Backend:
    """The compiled backend. If that cannot run, this warns, once."""
    try:
        return _load("numba")
    except RuntimeError as error:
        if not _builtin.jit_disabled():
            warnings.warn(f"{error} {_SLOWER}", RuntimeWarning, stacklevel=2)
        return _load("array-api")


def compile_all() -> int:
    """Every CPU kernel, and their number."""
    _load("numba")  # which says why not, if it cannot run
    from otsharp_kernels.cpu import kernels

    return kernels.compile_all()


def kernels_in_use() -> str:
    """Where the CPU's kernels come from, and why."""
    _load("numba")
    from otsharp_kernels.cpu import kernels

    origin = kernels.origin()
    if origin.target:
        return f"built with the package, for {origin.target}"
    return f"compiled by Numba on first use, since {origin.reason}"


def host_backend() -> str:
    """The name of the quickest for NumPy arrays."""
    return _on_cpu().name


def host_simplex() -> Simplices:
    """It runs on the host for every backend, and is compiled wherever the CPU's kernels are."""
    return _on_cpu().simplex


def for_cuda() -> Backend | None:
    """CuPy's backend. If CuPy is installed and cannot run, that warns."""
    try:
        return _load("cupy")
    except RuntimeError as error:
        if _builtin.has_cupy():
            warnings.warn(f"{error} {_SLOWER}", RuntimeWarning, stacklevel=2)
        return None


@contextlib.contextmanager
def forced(listener: Listener | None = None, **thresholds: float) -> Iterator[None]:
    """For tests and benchmarks: change these fields of every `Policy`, in the whole process."""
    _forced.append((listener, thresholds))
    try:
        yield
    finally:
        _forced.pop()


def choose_backend(name: str | None, array: Array, listener: Listener | None = None) -> Backend:
    """The backend that is named, or else the one for this array. ``listener`` hears what runs."""
    name = named_backend(name)
    backend = _default_for(array) if name is None else _load(name)
    for forced_listener, thresholds in _forced:
        policy = dataclasses.replace(backend.policy, **thresholds)
        backend = dataclasses.replace(backend, policy=policy)
        listener = forced_listener or listener
    return backend if listener is None else _telling(backend, listener)


def _telling(backend: Backend, listener: Listener) -> Backend:
    def note(topic: str, name: str, passes: int = 0) -> None:
        listener((topic, name, passes))

    note("backend", backend.name)
    copy = object.__new__(Backend)  # `dataclasses.replace` would take a tenth of a small call
    vars(copy).update(vars(backend), note=note)
    return copy


def _default_for(array: Array) -> Backend:
    _discover()
    for name, claims in _claims.items():
        if claims(array):
            return _load(name)
    if isinstance(array, np.ndarray):
        return _on_cpu()
    if compat.is_cupy_array(array):
        return _load("cupy")
    kind = device_kind(array) if compat.is_torch_array(array) or compat.is_jax_array(array) else ""
    if kind == "cpu":
        return _on_cpu()
    return (kind == "cuda" and for_cuda()) or _load("array-api")
