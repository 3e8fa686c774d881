"""Compile every kernel, on all cores, and link them with ``module.c``."""

import functools
import multiprocessing
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ..digest import source_digest

# The processors that `module.c` can recognise, from the plainest: x86-64's levels, and any ARM64.
_X86_TARGETS = "x86-64", "x86-64-v2", "x86-64-v3", "x86-64-v4"
_USUAL_X86_TARGETS = _X86_TARGETS[2:]  # AVX2, and AVX-512, which holds the kernels' eight lanes
_ARM_TARGETS = ("generic",)
_MOST_PROCESSES = 8  # each takes about 300 MB, and more would only wait for the longest kernel
_LONGEST = "solve_whole", "project_whole", "solve_range", "simplex_step"  # which go first
_LIMITED_API = "0x030B0000"  # Python 3.11, the first whose stable interface has buffers


class BuildError(Exception):
    """The kernels cannot be built here. The message says why."""


def chosen_targets() -> Sequence[str]:
    platform = sysconfig.get_platform()  # that of this Python, which may be an emulated one
    if platform.endswith("universal2"):
        platform = os.uname().machine
    if sys.maxsize < 2**32 or sysconfig.get_config_var("Py_GIL_DISABLED"):
        raise BuildError("They are built only for a 64-bit Python with the stable interface.")
    known: Sequence[str]
    usual: Sequence[str]
    if platform.endswith(("x86_64", "amd64")):
        known, usual = _X86_TARGETS, _USUAL_X86_TARGETS
    elif platform.endswith(("aarch64", "arm64")):
        known = usual = _ARM_TARGETS
    else:
        raise BuildError(f"They are built only for x86-64 and ARM64, and this is {platform}.")
    asked = os.environ.get("OTSHARP_TARGETS", "").replace(",", " ").split() or usual
    if not set(asked) <= set(known):
        raise BuildError(f"OTSHARP_TARGETS is {' '.join(asked)}, which is not among {known}.")
    return [target for target in known if target in asked]


def _write_table(folder: Path, targets: Sequence[str], arguments: Mapping[str, str]) -> None:
    """The header that tells ``module.c`` what there is."""
    from .objects import symbol_of

    lines = [f'#define DIGEST "{source_digest()}"', f"#define TARGET_COUNT {len(targets)}"]
    rows = []
    for name, described in arguments.items():
        symbols = [symbol_of(name, target) for target in targets]
        lines += [f"int64_t {symbol}(const int64_t *);" for symbol in symbols]
        rows.append(f'KERNEL("{name}", "{described}", {", ".join(symbols)})')
    lines.append("#define TARGETS " + ", ".join(f'"{target}"' for target in targets))
    lines.append("#define KERNELS " + " ".join(rows))
    (folder / "kernels.h").write_text("\n".join(lines) + "\n", "ascii")


def _link(folder: Path) -> Path:
    """``module.c`` with the table and the objects in this folder, by Python's own C compiler."""
    from setuptools import Distribution, Extension
    from setuptools.errors import BaseError, CCompilerError

    extension = Extension(
        "_built",
        sources=[str(shutil.copy(Path(__file__).with_name("module.c"), folder))],
        define_macros=[("Py_LIMITED_API", _LIMITED_API)],
        extra_objects=[str(path) for path in sorted(folder.glob("*.o"))],
        libraries=[] if sys.platform == "win32" else ["m"],
        py_limited_api=True,
    )
    command = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib, command.build_temp, command.force = str(folder), str(folder / "temp"), True
    command.ensure_finalized()
    try:
        command.run()
    except (BaseError, CCompilerError, OSError) as error:
        raise BuildError(f"The C compiler failed: {error}") from error
    return Path(command.get_ext_fullpath("_built"))


def _compile_all(targets: Sequence[str], folder: Path) -> dict[str, str]:
    from ..source import declared
    from .objects import write_objects

    names = sorted(declared(), key=lambda name: name not in _LONGEST)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    work = functools.partial(write_objects, targets=targets, folder=folder)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores, _MOST_PROCESSES), spawn) as pool:
        return dict(zip(names, pool.map(work, names)))


def _require_loadable(module: Path) -> None:
    """A symbol that is missing shows only when the module is imported."""
    command = [sys.executable, "-c", "import _built"]
    run = subprocess.run(command, cwd=module.parent, capture_output=True, text=True, check=False)
    if run.returncode:
        raise BuildError(f"The module cannot be imported: {run.stderr.strip()[-500:]}")


def build(destination: Path) -> Path:
    """The module, in that folder. It sets Numba's target, so it needs a process of its own."""
    targets = chosen_targets()
    # Numba optimises for the plainest target, whatever this machine is and its user has set.
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    os.environ |= {"NUMBA_CPU_NAME": targets[0], "NUMBA_CPU_FEATURES": ""}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # First with no kernel, so that a missing compiler shows at once.
        _write_table(folder, targets, {})
        _link(folder)
        _write_table(folder, targets, _compile_all(targets, folder))
        _require_loadable(module := _link(folder))
        # A process that has the old one loaded keeps it, as long as it is not written to.
        (destination / module.name).unlink(missing_ok=True)
        return Path(shutil.copy(module, destination))
