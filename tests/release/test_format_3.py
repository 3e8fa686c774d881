"""Exact and partial solutions, and a cityblock grid, as they were first stored."""

import pickle

from ..helpers import ROOT, close


def test_it_opens_whole():
    stored = pickle.loads((ROOT / "tests/stored/format3.pickle").read_bytes())
    close(stored["exact"].entries, [[0, 1, 2, 2], [0, 0, 0, 1], [0.2, 0.3, 0.1, 0.4]])
    close(stored["exact"].grad("cost"), [[0.2, 0], [0.3, 0], [0.1, 0.4]])
    close(stored["exact partial"].sharp, 0.2)
    close(stored["partial"].plan.sum(), 0.8)
    assert stored["grid"].metric == "cityblock" and stored["grid"].mean() == 1
