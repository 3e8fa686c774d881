"""What the import and the first calls add to a new process, with built kernels and without."""

import json
import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

from . import report

_REPEATS = 5
_PEER = """
import time, numpy
start = time.perf_counter()
import scipy.stats
print(time.perf_counter() - start)
"""
# The second round of calls takes what the work takes. What the first takes beyond that is added.
_PROGRAM = """
import json, sys, time, numpy as np
start = time.perf_counter()
import otsharp
imported = time.perf_counter() - start

rng = np.random.default_rng(0)
x, y = rng.random((2, 2000, 3))
matrix = ((x[:1000, None] - y[:1000]) ** 2).sum(-1)
images = rng.dirichlet(np.ones(128**2), 2)
within = [((z[:200, None] - z[:200]) ** 2).sum(-1) for z in (x, y)]

def five_kinds():
    start = time.perf_counter()
    otsharp.value_and_grad(None, None, matrix, 0.01)
    otsharp.solve(None, None, matrix, 0)
    otsharp.value_and_grad(None, None, otsharp.PointCloud(x, y), 0.01, wrt="x")
    otsharp.value_and_grad(*images, otsharp.Grid((128, 128)), 0.001)
    otsharp.gromov(None, None, *within, 0.02)
    return time.perf_counter() - start

print(json.dumps([imported, five_kinds(), five_kinds(), "numba" in sys.modules]))
"""


class Run(NamedTuple):
    imported: float
    first: float
    second: float
    loads_numba: bool


def _outputs(program: str, cache: str, kernels: str, repeats: int) -> list[bytes]:
    env = {**os.environ, "NUMBA_CACHE_DIR": cache, "OTSHARP_KERNELS": kernels}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, "-c", program]
    return [subprocess.check_output(command, env=env) for _ in range(repeats)]


def _row(label: str, outputs: list[bytes], peer: float) -> list[str]:
    runs = [Run(*json.loads(output)) for output in outputs]
    imported = min(run.imported for run in runs)
    calls = min(run.first for run in runs) - min(run.second for run in runs)
    loaded = "yes" if any(run.loads_numba for run in runs) else "no"
    return [label, f"{imported:.2f}", f"{calls:.2f}", f"{(imported + calls) / peer:.2f}", loaded]


def main() -> None:
    out = report.parser(__doc__).parse_args().out
    with tempfile.TemporaryDirectory() as cache:
        peer = min(map(float, _outputs(_PEER, cache, "", _REPEATS)))
        rows = [
            _row("As installed, empty cache", _outputs(_PROGRAM, cache, "", _REPEATS), peer),
            _row("By Numba, empty cache", _outputs(_PROGRAM, cache, "numba", 1), peer),
            _row("By Numba, full cache", _outputs(_PROGRAM, cache, "numba", _REPEATS), peer),
        ]
    print(f"{report.machine()}. After NumPy, `import scipy.stats` takes {peer:.2f} s.")
    header = "Kernels", "Import, s", "First calls add, s", "Both, over `scipy.stats`", "Loads Numba"
    report.write_table(out / "startup.md", header, rows)


if __name__ == "__main__":
    raise SystemExit(main())
