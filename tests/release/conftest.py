import pytest

import otsharp

from . import seven


@pytest.fixture(params=["numba", "array-api", "seven"])
def named(request):
    if request.param == "seven":
        otsharp.register_backend("seven", seven.PRIMITIVES)
    with otsharp.use_backend(request.param):
        yield request.param
