import pytest

from otsharp._backends import available_backends, choose_backend


@pytest.fixture(params=["numba", "cupy"])
def kernels(request):
    """Each backend that has kernels of its own."""
    if request.param not in available_backends():
        pytest.skip("no GPU, or no CuPy")
    return choose_backend(request.param, None)
