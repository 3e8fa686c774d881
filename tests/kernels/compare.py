"""Check that kernels of different origins give the same values, on every case and route.

``python -m tests.kernels.compare FILE`` saves the values if there is no such file, and otherwise
compares its own with them. Run it once for each origin.
"""

import sys
import zlib
from pathlib import Path

import numpy as np

from ..laws.routes import routes_of
from ..laws.running import CASES, assert_close

BINS = 11, 9  # more than one set of lanes, and no multiple of it


def values():
    """The name, the value and the accuracy of each field that the mathematics fixes."""
    for case in CASES:
        problem = case.problem(np.random.default_rng(zlib.crc32(str(case).encode())), *BINS)
        for route in routes_of(case.kind) if (fields := case.unique_fields()) else ():
            for name, value in case.run(problem, route, fields).items():
                yield f"{case} {route} {name}", value, case.operation.accuracy


def main(path):
    if not path.exists():
        np.savez(path, **{name: value for name, value, _ in values()})
        return
    with np.load(path) as saved:
        for name, value, accuracy in values():
            assert_close(name, value, saved[name], accuracy)
        print(f"{len(saved)} results agree.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).with_suffix(".npz"))
