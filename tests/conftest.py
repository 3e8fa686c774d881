import gc
import importlib.util
import os

import hypothesis
import numpy as np
import pytest

import otsharp
from bench.stress.routes import forced

from .libraries import LIBRARIES, Library

os.environ["JAX_PLATFORMS"] = os.environ.get("JAX_PLATFORMS", "cpu")
# The tests compile thousands of tiny programs, each of which runs once.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# For pytest-xdist's workers and other child processes, which share the cores: an idle thread of
# PyTorch or OpenBLAS sleeps, where it would spin. Their numbers of threads stay as they are.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.pop("OTSHARP_BACKEND", None)

collect_ignore = [] if importlib.util.find_spec("emulation") else ["cuda_host"]

hypothesis.settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate, hypothesis.Phase.shrink],
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the collector the million objects of the libraries and the tests, which all stay."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_generate_tests(metafunc):
    # The emulation is slow, so only the solver's own tests take both of CuPy's routes.
    both = ["cupy-steps"] * (metafunc.definition.path.parent.name == "solver")
    backends = ["numba", "numba-steps", "array-api", "cupy"]
    for name, choices in {"xp": LIBRARIES, "backend": backends}.items():
        given = (str(mark.args[0]) for mark in metafunc.definition.iter_markers("parametrize"))
        if name in metafunc.fixturenames and not any(name in x for x in given):
            metafunc.parametrize(name, choices + both, indirect=True)


@pytest.fixture
def xp(request):
    """otsharp's functions on each array library and backend, taking and giving NumPy arrays."""
    with forced(None, by_steps=request.param.endswith("-steps")):
        yield Library(request.param.removesuffix("-steps"))


@pytest.fixture
def backend(request):
    """Each backend in turn, named for the whole test. "-steps" solves as for a large problem."""
    if (name := request.param.removesuffix("-steps")) not in otsharp.available_backends():
        pytest.skip("no GPU, or no CuPy")
    with otsharp.use_backend(name), forced(None, by_steps=name != request.param):
        yield name


@pytest.fixture
def rng():
    return np.random.default_rng(0)
