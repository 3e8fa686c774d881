import sys

import pytest


@pytest.fixture(autouse=True, scope="module")
def without_old_programs():
    """JAX keeps every program that it has compiled, and these tests' add up to gigabytes."""
    yield
    if jax := sys.modules.get("jax"):
        jax.clear_caches()
