"""How long the import and the first call take, with and without compiled kernels on disk."""

import os
import subprocess
import sys
import tempfile

from . import report

_TIMED = "import time\n{}\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
_SETUP = """import numpy, otsharp
rng = numpy.random.default_rng(0)
cost, small, (x, y) = rng.random((600, 600)), rng.random((30, 30)), rng.random((2, 30, 2))"""
_LARGE = 'otsharp.value_and_grad(None, None, cost, 0.01, backend="numba")'
_SMALL = """otsharp.value_and_grad(None, None, small, 0.05)
otsharp.value_and_grad(None, None, small.astype("f"), 0.05)
otsharp.value_and_grad(None, None, otsharp.PointCloud(x, y), 0.05)
otsharp.barycenter(numpy.eye(30)[[5, 25]], otsharp.Grid(30), 0.01)"""
_COMPILE = "import otsharp.__main__; otsharp.__main__.main(['--compile'])"


def seconds(cache: str, setup: str, statement: str, repeats: int = 5) -> str:
    command = [sys.executable, "-c", _TIMED.format(setup, statement)]
    env = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": cache}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    outputs = (subprocess.check_output(command, env=env) for _ in range(repeats))
    return f"{min(float(output.split()[-1]) for output in outputs):.2f}"


def main() -> None:
    out = report.parser(__doc__).parse_args().out
    with tempfile.TemporaryDirectory() as cache:
        rows = [
            ["`import numpy`", seconds(cache, "", "import numpy")],
            ["`import otsharp`, NumPy included", seconds(cache, "", "import otsharp")],
            ["Four small calls, with nothing compiled", seconds(cache, _SETUP, _SMALL)],
            ['600×600 on `"numba"`, which compiles', seconds(cache, _SETUP, _LARGE, 1)],
            ["`python -m otsharp --compile`, for the rest", seconds(cache, "", _COMPILE, 1)],
            ["The four small calls in a later process", seconds(cache, _SETUP, _SMALL)],
            ["600×600 in a later process", seconds(cache, _SETUP, _LARGE)],
        ]
    report.write_table(out / "startup.md", ["Step", "Seconds"], rows)


if __name__ == "__main__":
    raise SystemExit(main())
