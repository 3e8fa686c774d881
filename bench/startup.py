"""How long the import and the first call take, with and without compiled kernels on disk."""

import os
import subprocess
import sys
import tempfile

from . import report

_TIMED = "import time\n{}\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
_SETUP = "import numpy, otsharp; cost = numpy.random.default_rng(0).random((600, 600))"
_CALL = "otsharp.value_and_grad(None, None, cost, 0.01)"


def seconds(cache: str, setup: str, statement: str, repeats: int = 5) -> str:
    command = [sys.executable, "-c", _TIMED.format(setup, statement)]
    env = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": cache}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    return f"{min(float(subprocess.check_output(command, env=env)) for _ in range(repeats)):.2f}"


def main() -> None:
    out = report.parser(__doc__).parse_args().out
    with tempfile.TemporaryDirectory() as cache:
        rows = [
            ["`import numpy`", seconds(cache, "", "import numpy")],
            ["`import otsharp`, NumPy included", seconds(cache, "", "import otsharp")],
            ["The first call ever, which compiles", seconds(cache, _SETUP, _CALL, 1)],
            ["The first call of a later process", seconds(cache, _SETUP, _CALL)],
        ]
    report.write_table(out / "startup.md", ["Step", "Seconds"], rows)


if __name__ == "__main__":
    raise SystemExit(main())
