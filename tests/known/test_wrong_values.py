"""Inputs that gave a wrong number with no warning."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import otsharp
from bench.stress.routes import ROUTES
from otsharp import Grid, PointCloud
from otsharp._backends import forced

from ..helpers import close, masses, relative


def objective_of(plan, x, y):
    """Gromov's, as the sum over all pairs of the plan's entries."""
    rows, columns = np.nonzero(plan := np.asarray(plan, float))
    gaps = x[np.ix_(rows, rows)] - y[np.ix_(columns, columns)]
    return plan[rows, columns] @ gaps**2 @ plan[rows, columns]


def with_warnings(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        return function(), [str(x.message) for x in caught]


def tree(rng, size):
    edges = np.zeros((size, size))
    edges[np.arange(1, size), rng.integers(np.arange(1, size))] = 1
    return shortest_path(edges, directed=False)


@pytest.mark.parametrize("shape", [(17, 109), (300, 50)])
@pytest.mark.parametrize("total", ["whole", "1"])
def test_a_rectangular_assignment_has_scipys_pairs(rng, shape, total):
    (n, m), count = shape, min(shape)
    unit = 1.0 if total == "whole" else 1 / max(shape)
    for cost in rng.random((30, n, m)):
        found = otsharp.solve(np.full(n, unit), np.full(m, unit), cost, 0, mass=count * unit)
        rows, columns, amounts = found.entries
        assert np.array_equal([rows[:count], columns[:count]], linear_sum_assignment(cost))
        assert not amounts[count:].any()


def test_whole_masses_with_one_heavy_bin(rng):
    a, b = np.ones(200), np.append(np.ones(40), 1e9)
    a[0] = b.sum() - 199
    plan = otsharp.plan(a, b, rng.random((200, 41)), 0)
    assert np.array_equal(plan, plan.round())
    assert np.array_equal(plan.sum(1), a) and np.array_equal(plan.sum(0), b)


@pytest.mark.parametrize("reg", [0, 0.01])
@pytest.mark.parametrize(("dtype", "size", "left"), [("bfloat16", 100, 2), ("float16", 300, 1)])
def test_half_precision_moves_only_the_mass_that_is_asked_for(rng, dtype, size, left, reg):
    torch = pytest.importorskip("torch")
    cost = rng.random((size, size))
    cost[0], cost[:, 0] = 50, 50
    narrow = [
        torch.tensor(x).to(getattr(torch, dtype)) for x in (np.ones(size), np.ones(size), cost)
    ]
    wanted = otsharp.sharp(*(x.double().numpy() for x in narrow), reg, mass=size - left)
    assert wanted < 10
    close(otsharp.sharp(*narrow, reg, mass=size - left).item() / wanted, 1, 2.0**-8)


@pytest.mark.parametrize("unreachable", [1e3, 1e6, 1e9])
def test_gromov_between_shapes_of_two_components(rng, unreachable):
    def shape():
        points, apart = rng.random((20, 2)), np.arange(20) < 10
        return np.where(apart[:, None] == apart, cdist(points, points), unreachable)

    x, y = shape(), shape()
    found, said = with_warnings(lambda: otsharp.gromov(None, None, x, y))
    close(found.sharp / objective_of(found.plan, x, y), 1, 1e-9)
    best = otsharp.gromov(None, None, np.minimum(x, 10), np.minimum(y, 10)).sharp
    if unreachable == 1e3:
        assert not said and found.converged and found.sharp < 1.5 * best
    else:
        assert "may have missed a minimum" in said[0] and not found.converged


@pytest.mark.parametrize("size", [40, 600])
def test_gromov_between_a_cloud_with_a_distant_point_and_its_shuffle(rng, size):
    x = np.vstack([rng.random((size - 1, 2)), [1e5, 1e5]])
    y = rng.permutation(x)
    found, said = with_warnings(
        lambda: otsharp.gromov(None, None, PointCloud(x, x), PointCloud(y, y))
    )
    wanted = objective_of(found.plan, cdist(x, x, "sqeuclidean"), cdist(y, y, "sqeuclidean"))
    close(found.sharp, wanted, 1e-9 + 1e-6 * wanted)
    assert bool(said) == (wanted > 1e-9)


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_gromov_on_narrow_squared_distances_has_its_plans_objective(rng, dtype):
    torch = pytest.importorskip("torch")
    points = rng.normal(size=(520, 3)) * [1, 0.7, 0.4]
    x, y = (cdist(z, z, "sqeuclidean") for z in (points, points[:, :2]))
    x, y = (torch.tensor(z).to(getattr(torch, dtype)) for z in (x, y))
    found = otsharp.gromov(None, None, x, y, starts=1)
    wanted = objective_of((found.plan > 0).numpy() / 520, x.double().numpy(), y.double().numpy())
    close(found.sharp.item() / wanted, 1, 2 * torch.finfo(x.dtype).eps)


def test_gromov_on_padded_trees_alone_and_in_a_batch(rng):
    pairs = [(tree(rng, n), tree(rng, m)) for n, m in [(14, 17), (17, 14), (14, 17), (9, 40)]]
    wanted = [otsharp.gromov(None, None, x, y).sharp for x, y in pairs]

    def padded(side):
        sizes = [len(pair[side]) for pair in pairs]
        shares = np.array([(np.arange(60) < size) / size for size in sizes])
        return shares, np.array([np.pad(x[side], (0, 60 - k)) for x, k in zip(pairs, sizes)])

    (a, x), (b, y) = padded(0), padded(1)
    close([otsharp.gromov(*item).sharp for item in zip(a, b, x, y)], wanted, 1e-9)
    close(otsharp.gromov(a, b, x, y).sharp, wanted, 1e-9)


@pytest.mark.parametrize("far", [1e6, 1e9])
def test_sliced_in_float32_with_a_distant_empty_first_point(rng, far):
    x, y = rng.random((2, 200, 3)).astype(np.float32)
    wanted = otsharp.sliced(None, None, PointCloud(x.astype(float), y.astype(float)))
    a = np.float32(np.arange(201) > 0) / 200
    found = otsharp.sliced(a, None, PointCloud(np.vstack([np.float32([far] * 3), x]), y))
    assert found.dtype == np.float32
    close(found / wanted, 1, 1e-6)


def test_sliced_under_autocast_on_near_clouds(rng):
    torch = pytest.importorskip("torch")
    x = torch.tensor(rng.normal(size=(200, 3)), dtype=torch.float32, requires_grad=True)
    cloud = PointCloud(x, x.detach() + 0.003)
    with torch.autocast("cpu"):
        found = otsharp.sliced(None, None, cloud)
    wanted = otsharp.sliced(None, None, cloud)
    close((found / wanted).item(), 1, 1e-6)
    assert relative(*(torch.autograd.grad(z, x)[0].numpy() for z in (found, wanted))) < 1e-6


@pytest.mark.parametrize(("size", "reg"), [(800, 0), (40, 0), (40, 0.05)])
def test_an_empty_bin_of_hugely_negative_costs(rng, size, reg):
    cost = rng.random((size, size))
    a, padded = (np.arange(size + 1) < size) / size, np.vstack([cost, np.full(size, -1e18)])
    wanted = otsharp.sharp(None, None, cost, reg)
    close(otsharp.sharp(a, None, padded, reg), wanted, 1e-9)
    if not reg:
        bounds = otsharp.wasserstein(a, None, padded)
        assert wanted - 1e-9 < bounds.lower <= wanted <= bounds.upper < wanted + 1e-9


def test_a_bin_of_hugely_negative_costs_that_only_a_neighbour_fills(rng):
    cost = np.vstack([rng.random((800, 800)), np.full(800, -1e18)])
    a = np.array([(np.arange(801) < 800) / 800, np.full(801, 1 / 801)])
    found, _ = with_warnings(lambda: otsharp.sharp(a, None, cost, 0))
    close(found[0], otsharp.sharp(None, None, cost[:800], 0), 1e-12)


def test_a_grid_with_a_distant_empty_first_node(rng):
    a, b = masses(rng, 2, 3)
    wanted = otsharp.sharp(a, b, Grid.from_axes([[0, 0.3, 1]]), 0.1)
    close(otsharp.sharp([0, *a], [0, *b], Grid.from_axes([[-1e18, 0, 0.3, 1]]), 0.1), wanted)


@pytest.mark.parametrize("light", [1e-15, 1e-19])
@pytest.mark.parametrize("size", [10, 800])
def test_a_light_bin_pays_its_huge_cost_on_either_side(rng, size, light):
    cost = rng.random((size, size))
    wanted = otsharp.sharp(None, None, cost, 0) + 20
    a, cost = np.append(np.full(size, 1 / size), light), np.vstack([cost, [20 / light] * size])
    close(otsharp.sharp(a, None, cost, 0), wanted, 1e-9)
    close(otsharp.sharp(None, a, cost.T, 0), wanted, 1e-9)


def test_a_light_point_at_the_end_of_a_line():
    cloud = PointCloud([0.0, 1.0, 1e10], [0.0, 1.0])
    close(otsharp.sharp([0.5, 0.5, 1e-19], None, cloud, 0), 10, 1e-8)


def test_the_exact_divergence_on_a_grid_has_its_matrixs_gradient(rng):
    a, b, ticks = *masses(rng, 2, 4), np.array([0, 1, 3, 7.0])
    costs = Grid.from_axes([ticks]), np.subtract.outer(ticks, ticks) ** 2
    close(*(otsharp.value_and_grad(a, b, x, 0, "divergence", "cost")[1] for x in costs))


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
def test_second_derivatives_through_pytorchs_sparse_tensors():
    torch = pytest.importorskip("torch")
    hessian = torch.autograd.functional.hessian
    values = torch.tensor([0.1, 0.9, 0.7, 0.3], dtype=torch.float64)
    places = torch.tensor([[0, 0, 1, 1], [0, 1, 0, 1]])

    def sparse(values):
        return torch.sparse_coo_tensor(places, values, (2, 2), check_invariants=False).coalesce()

    def learned(values):
        return otsharp.sharp(None, None, otsharp.Sparse(sparse(values * values)), 0.5)

    with pytest.raises(NotImplementedError, match="pass a dense cost with inf"):
        hessian(learned, values)

    # A sparse tensor that is itself the parameter has them, and so has a sparse plan.
    leaf = sparse(values).requires_grad_()
    loss = otsharp.sharp(None, None, otsharp.Sparse(leaf), 0.5)
    (first,) = torch.autograd.grad(loss, leaf, create_graph=True)
    (second,) = torch.autograd.grad(first.coalesce().values()[0], leaf)
    wanted = hessian(lambda x: otsharp.sharp(None, None, x.reshape(2, 2), 0.5), values)[0]
    close(second.to_dense().ravel(), wanted)

    def cubes(cost):
        def of(reg):
            plan = otsharp.plan(None, None, cost, reg)
            return (plan if plan.layout == torch.strided else plan.values()).pow(3).sum()

        return hessian(of, values[3])

    close(cubes(otsharp.Sparse(sparse(values))), cubes(values.reshape(2, 2)))
    with pytest.raises(NotImplementedError, match="CSR or CSC"):
        cubes(otsharp.Sparse(sparse(values).to_sparse_csr()))


def test_a_huge_cost_that_is_avoided_leaves_higher_derivatives_alone(rng):
    torch = pytest.importorskip("torch")
    cost = torch.tensor(rng.random((4, 5)))

    def curvature_in_reg(entry):
        cost[0, 0] = entry
        reg = torch.tensor(0.2, dtype=cost.dtype)
        return torch.autograd.functional.hessian(lambda x: otsharp.sharp(None, None, cost, x), reg)

    close(curvature_in_reg(1e200), curvature_in_reg(np.inf), 1e-6)


def test_a_distant_empty_point_leaves_the_lists_of_near_points_whole(rng):
    x, y = rng.random((2, 5, 1))
    x[0] = y[0] = 1e9
    a = np.array([0, 0.25, 0.25, 0.25, 0.25])
    wanted = otsharp.value_and_grad(None, None, PointCloud(x[1:], y[1:]), 0.1, wrt="x")[1]
    with forced(whole_up_to=0, **ROUTES["lists"].thresholds):
        close(otsharp.value_and_grad(a, a, PointCloud(x, y), 0.1, wrt="x")[1][1:], wanted)


@pytest.mark.parametrize("options", [{}, {"unbalanced": 1.0}, {"mass": 0.5}], ids=str)
@pytest.mark.parametrize("shape", [(6, 5), (5, 60)], ids=str)
def test_apply_is_the_product_with_the_plan_before_convergence_too(rng, shape, options):
    with pytest.warns(otsharp.ConvergenceWarning):
        solution = otsharp.solve(None, None, rng.random(shape), 0.02, max_iter=2, **options)
    u, v = map(rng.random, shape)
    close(solution.apply(v), solution.plan @ v, 1e-12)
    close(solution.apply(u, transpose=True), u @ solution.plan, 1e-12)


def test_the_bounds_meet_beside_a_huge_cost_that_is_avoided(rng):
    cost = rng.random((4, 4))
    cost[0, 1] = 1e32
    bounds = otsharp.wasserstein(None, None, cost, rtol=1e-5)
    close(bounds.value, cost[linear_sum_assignment(cost)].mean(), 1e-5)
