"""Run the same test on each array library, and check that results come back in it."""

import array_api_compat as compat
import numpy as np
import pytest

import otsharp
from otsharp._base.arrays import to_host

LIBRARIES = ["numba", "numba-steps", "array-api", "strict-device1", "cupy"]
RESULTS = (
    otsharp.Solution,
    otsharp.Barycenter,
    otsharp.CloudBarycenter,
    otsharp.Wasserstein,
    otsharp.Gromov,
)


class Library:
    def __init__(self, name):
        self.name, self.options, self.module, self.place = name, {}, np, {}
        if name == "cupy":
            if "cupy" not in otsharp.available_backends():
                pytest.skip("no GPU, or no CuPy")
            self.module = pytest.importorskip("cupy")
        elif name.startswith("strict"):
            self.module = pytest.importorskip("array_api_strict")
            self.place = {"device": self.module.Device(name[7:] or "CPU_DEVICE")}
        else:
            self.options = {"backend": name}

    def send(self, value):
        if isinstance(value, _Result):
            return value.raw
        if isinstance(value, otsharp.PointCloud):
            return otsharp.PointCloud(
                self.send(value.x), self.send(value.y), value.metric, value.memory
            )
        return self.module.asarray(value, **self.place) if isinstance(value, np.ndarray) else value

    def fetch(self, value):
        if isinstance(value, tuple):
            return tuple(map(self.fetch, value))
        if isinstance(value, RESULTS):
            return _Result(self, value)
        if callable(value):
            return self.wrap(value)
        sample = self.send(np.zeros(1))
        assert compat.array_namespace(value) is compat.array_namespace(sample)
        assert compat.device(value) == compat.device(sample)
        return to_host(value)

    def wrap(self, function, **defaults):
        def call(*arguments, **options):
            options = {name: self.send(value) for name, value in {**defaults, **options}.items()}
            return self.fetch(function(*map(self.send, arguments), **options))

        return call

    def __getattr__(self, name):
        return self.wrap(getattr(otsharp, name), **self.options)


class _Result:
    def __init__(self, library, raw):
        self.library, self.raw = library, raw

    def __getattr__(self, name):
        return self.library.fetch(getattr(self.raw, name))
