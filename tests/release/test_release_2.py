"""What commit f93cb95 offered, answered and pickled. Its stored files are never regenerated."""

import json
import pickle

import numpy as np
import pytest

import otsharp

from ..helpers import ROOT, run_forked
from ..test_docs import code_of, require_imports
from . import programs_2 as programs

STORED = ROOT / "tests/stored"
RECORD = json.loads((STORED / "release2.json").read_text("utf-8"))


def assert_same(found, expected, atol):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert np.shape(found[name]) == np.shape(values), name
        np.testing.assert_allclose(found[name], values, 0, atol, equal_nan=False, err_msg=name)


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_a_signature_only_gains_optional_arguments_at_its_end(name):
    then, now = RECORD["signatures"][name], programs.signatures()[name]
    assert now[: len(then)] == then
    assert all("empty" not in default for *_, default in now[len(then) :])


def test_every_name_is_still_exported():
    assert set(RECORD["names"]) <= set(otsharp.__all__)


@pytest.mark.parametrize("kind", programs.KINDS)
@pytest.mark.parametrize(("program", "atol"), [("transport", 1e-8), ("estimates", 1e-4)])
def test_a_program_gives_what_it_gave(named, kind, program, atol):
    assert_same(getattr(programs, program)(kind), RECORD[program][kind], atol)


@pytest.mark.parametrize("loss", RECORD["clouds"])
def test_a_barycenter_of_clouds_is_what_it_was(named, loss):
    assert_same(programs.clouds(loss), RECORD["clouds"][loss], 1e-3)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", RECORD["uses"])
def test_what_was_pickled_opens_whole(name):
    stored = pickle.loads((STORED / "release2.pickle").read_bytes())[name]
    for copy in stored, pickle.loads(pickle.dumps(stored)):
        assert_same(programs.uses(copy), RECORD["uses"][name], 1e-5)


@pytest.mark.parametrize("name", RECORD["examples"])
def test_an_example_of_the_release_still_runs(name, tmp_path):
    code, current = RECORD["examples"][name], ROOT / name
    if current.exists() and (
        current.read_text("utf-8").startswith(code) or code == code_of(current)
    ):
        pytest.skip("the manual still has it, and test_docs.py runs that")
    require_imports(code)
    assert "finished" in run_forked(f"{code}\nprint('finished')", tmp_path)
