"""What the examples import, loaded once in the process that `run_forked` forks from."""

import contextlib
import importlib
import os
import runpy
import sys
import warnings

os.environ["MPLBACKEND"] = "agg"
for name in "matplotlib.pyplot", "sklearn.datasets", "torch._dynamo", "jax", "ot", "otsharp.learn":
    with contextlib.suppress(ImportError):
        importlib.import_module(name)


def run(script, folder, log):
    """As ``python -W error::UserWarning script`` would, in that folder."""
    with open(log, "w") as output:
        for stream in sys.stdout, sys.stderr:
            os.dup2(output.fileno(), stream.fileno())
    os.chdir(folder)
    warnings.simplefilter("error", UserWarning)
    sys.argv = [script]
    runpy.run_path(script, run_name="__main__")
