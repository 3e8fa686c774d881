import os

import hypothesis
import numpy as np
import pytest

import otsharp

from .libraries import LIBRARIES, Library

os.environ["JAX_PLATFORMS"] = os.environ.get("JAX_PLATFORMS", "cpu")
os.environ.pop("OTSHARP_BACKEND", None)

collect_ignore = ["cuda_host"]  # or its stand-in would take the place of CuPy

hypothesis.settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(params=LIBRARIES)
def xp(request, monkeypatch):
    """otsharp's functions on each array library and backend, taking and giving NumPy arrays."""
    if request.param == "numba-steps":
        monkeypatch.setattr("otsharp._costs._entries.WHOLE", 0)
    return Library(request.param.removesuffix("-steps"))


@pytest.fixture(params=["numba", "numba-steps", "array-api", "cupy"])
def backend(request, monkeypatch):
    """Each backend in turn, named for the whole test."""
    if (name := request.param.removesuffix("-steps")) != request.param:
        monkeypatch.setattr("otsharp._costs._entries.WHOLE", 0)  # as for a large problem
    if name not in otsharp.available_backends():
        pytest.skip("no GPU, or no CuPy")
    with otsharp.use_backend(name):
        yield name


@pytest.fixture
def rng():
    return np.random.default_rng(0)
