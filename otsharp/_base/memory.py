"""Refuse an allocation that cannot fit, before the operating system kills the process for it."""

import contextlib
import math
import os
from collections.abc import Callable

_WORTH_CHECKING = 1 << 26


def _field(path: str, name: str = "") -> int:
    """The number after ``name`` in a file of the kernel's."""
    with open(path) as lines:
        line = next(line for line in lines if line.startswith(name))
    return int(line[len(name) :].split()[0])


def _address_space() -> float:
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap == resource.RLIM_INFINITY:
        return math.inf
    return cap - 1024 * _field("/proc/self/status", "VmSize:")


def _control_group(folder: str, cap: str, used: str) -> int:
    return _field(f"{folder}/{cap}") - _field(f"{folder}/memory.stat", used)


def available_bytes() -> float:
    """The least of free memory, the container's allowance and the address-space limit."""
    probes: list[Callable[[], float]] = [
        lambda: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        lambda: 1024 * _field("/proc/meminfo", "MemAvailable:"),
        lambda: _control_group("/sys/fs/cgroup", "memory.max", "anon "),
        lambda: _control_group("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss "),
        _address_space,
    ]
    least = math.inf
    for probe in probes:
        # Each probe exists on some systems only.
        with contextlib.suppress(OSError, ValueError, AttributeError, ImportError, StopIteration):
            least = min(least, probe())
    return least


def may_not_fit(size: float) -> bool:
    """Whether `require_memory` would look, so that a small call need not word its message."""
    return size >= _WORTH_CHECKING


def require_memory(size: float, free_bytes: Callable[[], float], what: str, advice: str) -> None:
    if may_not_fit(size) and size > (free := free_bytes()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.2f} GB, and {max(free, 0) / 1e9:,.2f} GB is free. {advice}"
        )
