"""Numbers as users hold them: labelled, nullable, sparse, masked, or in half precision."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import otsharp
from otsharp.learn import SinkhornRegressor

from ..helpers import SMALL, SMALL_SHARP, close, masses

A, B, M = SMALL


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.fixture
def xr():
    return pytest.importorskip("xarray")


def test_labels_in_another_order_are_refused(backend, pd):
    a, b = pd.Series(A, list("pqr")), pd.Series(B, list("st"))
    cost = pd.DataFrame(M, list("pqr"), list("st"))
    close(otsharp.sharp(a, b, cost, 0.5), SMALL_SHARP)
    for function in otsharp.sharp, otsharp.solve, otsharp.plan, otsharp.value_and_grad:
        with pytest.raises(ValueError, match="a has the label 'p' at position 0, where cost has"):
            function(a, b, cost.iloc[::-1], 0.5)
        with pytest.raises(ValueError, match="b has the label 't' at position 0"):
            function(a, b.iloc[::-1], cost, 0.5)
    with pytest.raises(ValueError, match="A has the label 'r'"):
        otsharp.pairwise(pd.DataFrame([a.iloc[::-1]]), [B], cost, 0.5)
    with pytest.raises(ValueError, match="histograms has the label 't'"):
        otsharp.barycenter(pd.DataFrame([b.iloc[::-1]]), cost, 0.5)
    with pytest.raises(ValueError, match="init has the label 'r'"):
        otsharp.barycenter([B], cost, 0.5, init=a.iloc[::-1])


def test_other_labels_or_the_default_range_go_by_position(pd):
    for index in list("xyz"), None:
        cost = pd.DataFrame(M, index)
        close(otsharp.sharp(pd.Series(A, [2, 1, 0]), B, cost, 0.5), SMALL_SHARP)


def test_a_solution_remembers_labels_through_a_pickle(pd):
    solution = otsharp.solve(A, B, pd.DataFrame(M, list("pqr"), list("st")), 0.5)
    for found in solution, pickle.loads(pickle.dumps(solution)):
        close(found.apply(pd.Series([1, 1], list("st"))), A)
        with pytest.raises(ValueError, match="values has the label 't'"):
            found.apply(pd.Series([1, 2], list("ts")))
        with pytest.raises(ValueError, match="direction has the label 'r'"):
            found.hvp(pd.Series([1, 0, -1], list("rqp")))


def test_coordinates_in_another_order_are_refused(pd):
    pl = pytest.importorskip("polars")
    for frame in pd.DataFrame, pl.DataFrame:
        x = frame({"east": [0.0], "north": [1.0]})
        close(otsharp.sharp(None, None, otsharp.PointCloud(x, x), 1.0), 0)
        with pytest.raises(ValueError, match="x has the label 'east' at position 0, where y has"):
            otsharp.sharp(None, None, otsharp.PointCloud(x, x[["north", "east"]]), 1.0)


def test_weights_and_the_estimators_rows_keep_to_their_labels(pd, rng):
    stack, line = pd.DataFrame(masses(rng, 2, 3), list("uv"), list("pqr")), otsharp.Grid(3)
    with pytest.raises(ValueError, match="weights has the label 'v'"):
        otsharp.barycenter(stack, line, 0.1, pd.Series([1, 3], list("vu")))
    X, model = pd.DataFrame({"size": [0.0, 1.0]}, list("uv")), SinkhornRegressor(line, 0.1)
    with pytest.raises(ValueError, match="y has the label 'v'"):
        model.fit(X, stack.iloc[::-1])
    with pytest.raises(ValueError, match="y has the label 'r'"):
        model.fit(X, stack).score(X, stack.iloc[:, ::-1])


def test_xarray_dimensions_and_coordinates(xr, rng):
    a, b = xr.DataArray(A, {"shop": list("pqr")}), xr.DataArray(B, {"depot": list("st")})
    cost = xr.DataArray(M, {"shop": list("pqr"), "depot": list("st")})
    close(otsharp.sharp(a, b, cost, 0.5), SMALL_SHARP)
    with pytest.raises(ValueError, match="a has the label 'r'"):
        otsharp.sharp(a[::-1], b, cost, 0.5)
    with pytest.raises(ValueError, match="has the axis 'shop' as its rows"):
        otsharp.sharp(a[:2] / 0.5, b, cost[:2].T, 0.5)
    image = xr.DataArray(masses(rng, 9).reshape(3, 3), dims=("lat", "lon"))
    with pytest.raises(ValueError, match="has the axis 'lat'"):
        otsharp.sharp(image, image.T, otsharp.Grid((3, 3)), 0.1)


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", "object"])
def test_nullable_arrow_and_object_columns(backend, pd, dtype):
    pytest.importorskip("pyarrow")
    a, b, cost = pd.Series(A, dtype=dtype), pd.Series(B, dtype=dtype), pd.DataFrame(M, dtype=dtype)
    close(otsharp.sharp(a, b, cost, 0.5), SMALL_SHARP)
    close(otsharp.sharp(a, b, pd.DataFrame(M).astype("Int64"), 0.5), SMALL_SHARP)
    cost.iloc[1, 0] = a.iloc[2] = pd.NA
    with pytest.raises(ValueError, match=r"cost\[1, 0\] is (missing|NaN)"):
        otsharp.sharp(A, b, cost, 0.5)
    with pytest.raises(ValueError, match=r"a\[2\] is (missing|NaN)"):
        otsharp.sharp(a, b, M, 0.5)


def test_generators_and_object_arrays(backend):
    rows = (iter(row) for row in M)
    close(otsharp.sharp(iter(A), dict(enumerate(B)).values(), rows, 0.5), SMALL_SHARP)
    close(otsharp.sharp(*(x.astype(object) for x in SMALL), 0.5), SMALL_SHARP)
    cloud = otsharp.PointCloud(iter([0.0]), iter([3.0]))
    close([otsharp.sharp(None, None, cloud, 1.0) for _ in range(2)], 9)
    close(otsharp.solve(*SMALL, 0.5).apply(iter([1, 1])), A)
    with pytest.raises(ValueError, match=r"b\[1\] is missing"):
        otsharp.sharp(A, [1.0, None], M, 0.5)


def test_sparse_histograms_but_no_sparse_cost(backend, rng):
    stack, line = masses(rng, 3, 5, empty=0.5), otsharp.Grid(5)
    thin = sparse.csr_array(stack)
    close(otsharp.sharp(sparse.coo_array(A), B, M, 0.5), SMALL_SHARP)
    close(otsharp.pairwise(thin, thin, line, 0.1), otsharp.pairwise(stack, stack, line, 0.1))
    close(*(otsharp.barycenter(x, line, 0.1).histogram for x in (thin, stack)))
    with pytest.raises(TypeError, match="could mean a cost of 0 or a forbidden pair"):
        otsharp.sharp(A, B, sparse.csr_array(M), 0.5)


def test_a_mask_counts_inside_a_list_too():
    masked = np.ma.array(A, mask=[0, 1, 0])
    with pytest.raises(TypeError, match=r"a\[1\] is masked"):
        otsharp.sharp(masked, B, M, 0.5)
    with pytest.raises(TypeError, match=r"a\[1, 1\] is masked"):
        otsharp.sharp([A, masked], B, M, 0.5)
    with pytest.raises(TypeError, match=r"cost\[0, 0\] is masked"):
        otsharp.sharp(A, B, list(np.ma.masked_equal(M, 0)), 0.5)
    close(otsharp.sharp([np.ma.array(A)], B, M, 0.5), SMALL_SHARP)


def test_the_allowance_for_unequal_masses_grows_with_the_rounding(backend):
    def solve(a):
        return otsharp.sharp(a, np.ones(1, a.dtype), np.ones((len(a), 1), a.dtype), 1.0)

    close(solve(np.full(384**2, 1.0000132 / 384**2, np.float32)), 1, 1e-4)
    close(solve(np.full(50_000, 1 / 50_000, np.float16)), 1, 1e-2)
    for size in 3, 384**2:
        with pytest.raises(ValueError, match="same total mass"):
            solve(np.full(size, 1.01 / size, np.float32))


def test_a_plan_too_faint_for_half_precision_warns():
    x, y = np.zeros((512, 1), np.float16), np.zeros((65536, 1), np.float16)
    with pytest.warns(otsharp.ConvergenceWarning, match=r"too small for float16.*of their mass"):
        otsharp.plan(None, None, otsharp.PointCloud(x, y), 1.0)


def test_a_count_may_be_a_whole_float():
    close(otsharp.sharp(*SMALL, 0.5, max_iter=1e4), SMALL_SHARP)
    assert otsharp.barycenter([B], M, 0.5, max_iter=1e3).converged
    with pytest.raises(TypeError, match=r"max_iter must be an integer, got 10\.5"):
        otsharp.sharp(*SMALL, 0.5, max_iter=10.5)


def test_messages_name_the_real_cause(backend, rng):
    # The largest float is no error: a cost that the plan can avoid acts as inf.
    largest, forbidden = ([[0, x], [1, 0]] for x in (np.finfo(float).max, np.inf))
    close(otsharp.sharp(None, None, largest, 0.1), otsharp.sharp(None, None, forbidden, 0.1))
    for coordinates in np.linspace(0, 1, 5), [np.arange(3), np.arange(4)], rng.random((5, 2)):
        with pytest.raises(TypeError, match="not coordinates"):
            otsharp.Grid(coordinates)
    with pytest.raises(ValueError, match=r"^A\[0, 1\] is -0.3"):
        otsharp.pairwise([A * [1, -1, 1]], [B], M, 0.5)
    with pytest.raises(ValueError, match=r"^A has shape \(1, 2\)"):
        otsharp.pairwise([B], [B], M, 0.5)
    with pytest.warns(otsharp.ConvergenceWarning, match=r"raise reg or tol\.$"):
        otsharp.sharp(None, None, rng.random((9, 7)), 0.1, tol=1e-18)
