"""What is new in 0.3, as it was first stored."""

import pickle

import numpy as np

from ..helpers import ROOT, close


def test_it_opens_whole():
    stored = pickle.loads((ROOT / "tests/stored/format3.pickle").read_bytes())
    close(stored["exact"].entries, [[0, 1, 2, 2], [0, 0, 0, 1], [0.2, 0.3, 0.1, 0.4]])
    close(stored["exact"].grad("cost"), [[0.2, 0], [0.3, 0], [0.1, 0.4]])
    close(stored["exact partial"].sharp, 0.2)
    close(stored["partial"].plan.sum(), 0.8)
    assert stored["grid"].metric == "cityblock" and stored["grid"].mean() == 1


def test_sparse_costs_and_alignments_open_whole():
    stored = pickle.loads((ROOT / "tests/stored/format3_sparse_gromov.pickle").read_bytes())
    assert stored["sparse"].shape == (2, 3)
    # The pattern admits one plan, and two of its four stored costs are 0.
    close(stored["sparse solution"].plan.toarray(), [[0.2, 0.3, 0], [0, 0.2, 0.3]], 1e-7)
    # Three points at 0, 1 and 3, against the same at twice the size and in reverse.
    close(stored["gromov"].sharp, 2 * (1 + 4 + 9) / 9)
    close(stored["gromov"].solution.plan, np.eye(3)[::-1] / 3)
    close(stored["gromov of clouds"].plan, np.eye(3) / 3, 1e-7)
