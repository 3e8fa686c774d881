"""The benchmarks' logic, on problems too small for their times to mean anything."""

import numpy as np
import pytest

import otsharp
from bench import barycenters, reconstruction, report
from bench.speed import measure, runners

from .helpers import close, masses, run_python


def test_the_speed_script_writes_its_tables_and_plot(tmp_path):
    options = "--workloads easy grid --scale 0.001 --seeds 1 --only-named"
    output = run_python("-m", "bench.speed", "--out", tmp_path, *options.split())
    assert "Skipped grid" in output and "| POT + Cholesky |" in output
    assert "wrong" not in output and "failed" not in output
    assert {path.name for path in tmp_path.iterdir()} == {"speed.md", "runners.md", "speed.png"}


def test_a_wrong_gradient_is_marked_and_a_missing_peer_skipped(monkeypatch):
    case = measure.Case("tiny", 1)
    gradient = runners.run_otsharp(case.build())()
    for factor in 1, 1.01, np.nan:
        error = measure.gradient_error(case, factor * gradient)
        assert ("wrong" in measure.cells(case, measure.Measured(1, 1, gradient), error)[2]) == (
            factor != 1
        )
    monkeypatch.setitem(runners.RUNNERS, "absent", runners.Runner("no_such_module", None))
    assert measure.measure(case, "absent").failure == "skipped: no_such_module is not installed"


def test_the_gpu_script_refuses_without_a_gpu():
    output = run_python("-m", "bench.gpu", env={"CUDA_VISIBLE_DEVICES": ""}, check=False)
    assert "No GPU to measure" in output


def test_the_exact_barycenter_on_a_line_beats_a_sharp_one(rng):
    inputs, cost = masses(rng, 3, 100, empty=0.9), np.subtract.outer(*[barycenters.BINS] * 2) ** 2
    centres = barycenters.exact_barycenter(inputs), otsharp.barycenter(inputs, cost, 0.3).histogram
    exact, sharp = (np.mean([report.exact_cost(x, row, cost) for row in inputs]) for x in centres)
    assert exact <= sharp < exact + 0.05


def test_an_experiment_resumes_from_what_it_stored(tmp_path):
    def interrupted():
        raise KeyboardInterrupt

    reconstruction.Store(tmp_path).get(("first",), lambda: np.arange(3))
    close(reconstruction.Store(tmp_path).get(("first",), interrupted), [0, 1, 2])
    with pytest.raises(KeyboardInterrupt):
        reconstruction.Store(tmp_path).get(("second",), interrupted)
