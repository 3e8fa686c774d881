"""Each backend's kernels against the reference, at sizes that fit no block or vector width."""

import numpy as np
import pytest

from otsharp._backends import Matrix, Points, Weighting, _reference
from otsharp._base.arrays import to_host

SHAPES = [(1, 1, 1), (3, 37, 70), (1, 131, 515), (1, 5, 4200)]
FORMS = ["rows", "columns", "float32", "shared", "squared", "euclidean"]
REG = 0.05


def sent(kernels, value):
    if isinstance(value, Matrix) and not value.values.flags.c_contiguous:
        return Matrix(kernels.receive(value.values.mT).mT, kernels.receive(value.offset))
    if isinstance(value, tuple):
        return type(value)(*(sent(kernels, part) for part in value))
    return kernels.receive(value) if isinstance(value, np.ndarray) else value


def draw(rng, shape, form):
    items, n, m = shape
    g = rng.normal(size=(items, m)) * 3
    g[:, 1::5] = -np.inf
    if form in ("squared", "euclidean"):
        d = 3 if n == 131 else 5
        return Points(rng.random((items, d, n)), rng.random((1, d, m)), form == "squared"), g
    values = rng.random((1 if form == "shared" else items, n, m)) + 2
    values[:, 1::4, 2::3] = values[:, 3:4] = np.inf
    values = {"columns": values.mT.copy().mT, "float32": values.astype(np.float32)}.get(
        form, values
    )
    return Matrix(values, np.full(len(values), 2.0)), g


def agree(kernels, name, *arguments, rtol=1e-11):
    with np.errstate(all="ignore"):
        expected = getattr(_reference, name)(*arguments)
    actual = getattr(kernels, name)(*(sent(kernels, argument) for argument in arguments))
    for got, wanted in zip(*((x if isinstance(x, tuple) else [x]) for x in (actual, expected))):
        np.testing.assert_allclose(to_host(got), wanted, rtol, 1e-12, equal_nan=False)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_kernels_that_read_the_cost(kernels, rng, shape, form):
    (items, n, m), (cost, g) = shape, draw(rng, shape, form)
    x, w = rng.normal(size=(items, 5, m)), rng.normal(size=(items, 2, n))
    agree(kernels, "reduce", cost, REG, g, x, w)
    weighting = Weighting(-9 - w[:, 0], g, w[:, 1], x[:, 0], rng.random(items))
    agree(kernels, "weigh", cost, REG, weighting, -700.0, np.float64)
    agree(kernels, "weigh", cost, REG, weighting, -700.0, np.float32, rtol=4e-7)
    if isinstance(cost, Matrix):
        agree(kernels, "extent", cost.values)
    else:
        agree(kernels, "pull", cost, REG, weighting)
        shift = _reference.reduce(cost, REG, g, None, None)[0]
        agree(kernels, "stream", cost, REG, g, shift, abs(x[:, 0]), w[:, 0], -1)


@pytest.mark.parametrize(("accuracy", "reg"), [(1e-12, REG), (1e-6, REG), (1e-12, 1e-3)])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_products_with_a_stored_kernel(kernels, rng, shape, accuracy, reg):
    (items, n, m), (cost, g) = shape, draw(rng, shape, "rows")
    v, w = rng.uniform(0.5, 1, (items, m)), rng.random((items, n))
    with np.errstate(all="ignore"):
        exact, shift = _reference.absorb(cost, reg, g, 0, -700, np.inf)
    stored, ours = kernels.absorb(
        sent(kernels, cost), reg, sent(kernels, g), accuracy, -50.0, np.inf
    )
    np.testing.assert_allclose(to_host(ours), shift, atol=1e-11)
    for arguments in (v, w, -1), (v, w, 1), (v, None, 0), (None, w, 0):
        actual = kernels.product(stored, *(sent(kernels, part) for part in arguments))
        for got, wanted in zip(actual, _reference.product(exact, *arguments)):
            if wanted is not None:
                np.testing.assert_allclose(to_host(got), wanted, max(accuracy, 1e-11), 1e-18)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_products_with_a_kernel_times_its_logarithm(kernels, rng, shape):
    (items, n, m), (cost, g) = shape, draw(rng, shape, "rows")
    v, w = rng.normal(size=(items, m)), rng.normal(size=(items, n))
    with np.errstate(all="ignore"):
        exact, _ = _reference.absorb(cost, REG, g, 0, -700, np.inf)
    stored, _ = kernels.absorb(sent(kernels, cost), REG, sent(kernels, g), 1e-6, -50.0, np.inf)
    multiply, error = kernels.logged(stored)
    logged = exact * np.log(exact + 1e-300)
    allowed = _reference.product(2 * error * (exact - logged), abs(v), abs(w), 0)
    found = multiply(sent(kernels, v), sent(kernels, w))
    for got, wanted, most in zip(found, _reference.product(logged, v, w, 0), allowed):
        assert (abs(to_host(got) - wanted) <= most + 1e-30).all()
    ones = kernels.product(stored, sent(kernels, np.eye(items, m)), None, 0)[0]
    np.testing.assert_allclose(to_host(ones), (exact @ np.eye(items, m)[..., None])[..., 0], error)


def test_more_items_than_a_grid_has_rows(kernels, rng):
    stored = rng.random((66_000, 1, 2))
    agree(kernels, "product", stored, rng.random((66_000, 2)), rng.random((66_000, 1)), -1)
