"""A sparse cost, against the dense matrix with inf in its gaps."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import otsharp
from otsharp import Sparse
from otsharp._backends import forced
from otsharp_kernels import flow

from ..helpers import close, masses, slope

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")
OPTIONS = [(0.1, {}), (0.1, {"unbalanced": 0.5}), (0.1, {"mass": 0.6}), (0, {}), (0, {"mass": 0.6})]


def listed(dense, rng=None):
    """In COO, and in no order if given an ``rng``."""
    places = np.argwhere(dense < np.inf)
    rows, columns = (places if rng is None else rng.permutation(places)).T
    return sparse.coo_array((dense[rows, columns], (rows, columns)), dense.shape)


def drawn(rng, n, m, batch=(), empty=0.0):
    """The masses are the marginals of a plan on the allowed pairs, so that one exists."""
    allowed = rng.random((n, m)) < 0.6
    allowed[0, 0] = True
    plan = allowed * masses(rng, *batch, n, empty=empty)[..., None] * masses(rng, *batch, n, m)
    plan /= plan.sum(axis=(-1, -2), keepdims=True)
    return plan.sum(-1), plan.sum(-2), np.where(allowed, rng.random((n, m)) - 0.3, np.inf)


def filled(found):
    return np.array([filled(x) for x in found]) if isinstance(found, list) else found.toarray()


@settings(max_examples=15)
@given(
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from([(), (2,)]),
    st.sampled_from(OPTIONS),
    st.integers(0, 99),
)
def test_it_agrees_with_its_matrix(backend, n, m, batch, options, seed):
    rng, (reg, options) = np.random.default_rng(seed), options
    a, b, dense = drawn(rng, n, m, batch, empty=0.2)
    matrix, values = listed(dense, rng), rng.random((m, 2))
    ours, theirs = (
        otsharp.solve(a, b, x, reg, tol=1e-11, **options) for x in (Sparse(matrix), dense)
    )
    close(ours.sharp, theirs.sharp)
    close(ours.regularized, theirs.regularized)
    close(filled(ours.plan), theirs.plan)
    close(ours.apply(values), theirs.apply(values))
    close(filled(ours.grad("cost")), theirs.grad("cost"), 1e-6)
    if reg:
        close(ours.grad("a"), theirs.grad("a"), 1e-5)
        way = listed(np.where(dense < np.inf, rng.normal(size=(n, m)), np.inf), rng)
        close(filled(ours.hvp(way, wrt="cost")), theirs.hvp(way.toarray(), wrt="cost"), 1e-5)
    if not batch:
        assert np.array_equal(ours.plan.coords, matrix.coords)
        close(np.exp(ours.log_plan.data), ours.plan.data)
        assert (theirs.plan[ours.sample(20, 0)] > 0).all()


@pytest.mark.parametrize(("reg", "options"), OPTIONS)
def test_the_divergence(backend, rng, reg, options):
    x = np.arange(7.0)
    dense = np.where(abs(x[:, None] - x) < 4, np.sqrt(abs(x[:, None] - x)) + 0.1, np.inf)
    a, b = masses(rng, 2, 7)
    ours, theirs = (
        otsharp.value_and_grad(a, b, z, reg, "divergence", ("a", "cost"), tol=1e-11, **options)
        for z in (Sparse(listed(dense, rng)), dense)
    )
    close(ours[0], theirs[0])
    if reg:
        close(ours[1][0], theirs[1][0], 1e-6)
        close(ours[1][1].toarray(), theirs[1][1])


@pytest.mark.parametrize("name", ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize("ending", ["array", "matrix"])
def test_each_format_of_scipy(name, ending):
    dense = np.array([[1, np.inf], [3, 0 if name not in ("lil", "dok") else 1]], "f")
    matrix = listed(dense)
    if name == "dia":
        matrix = sparse.dia_array((np.array([[1, 0], [3, 9]], "f"), [0, -1]), (2, 2))
    options = {"blocksize": (1, 1)} if name == "bsr" else {}
    matrix = getattr(sparse, f"{name}_{ending}")(matrix, **options)
    plan = otsharp.plan([0.3, 0.7], [0.6, 0.4], Sparse(matrix), 0.5)
    assert type(plan).__name__ == f"{name if name[0] == 'c' else 'csr'}_{ending}"
    assert plan.dtype == np.float32 and plan.nnz == 3
    close(plan.toarray(), [[0.3, 0], [0.3, 0.4]], 1e-5)


def test_cupy_keeps_its_matrices(rng):
    if "cupy" not in otsharp.available_backends():
        pytest.skip("no GPU, or no CuPy")
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    a, b, dense = drawn(rng, 40, 70)
    cost = Sparse(csr_matrix(listed(dense).tocsr()))
    plan = otsharp.plan(cupy.asarray(a), cupy.asarray(b), cost, 0.1)
    assert isinstance(plan, csr_matrix)
    close(plan.get().toarray(), otsharp.plan(a, b, dense, 0.1))


def test_the_other_calls(rng):
    a, b, dense = drawn(rng, 30, 24)
    cost, exact = Sparse(listed(dense, rng)), otsharp.sharp(a, b, dense, 0)
    close(cost.mean(), dense[dense < np.inf].mean())
    close(otsharp.wasserstein(a, b, cost).value, exact)
    with forced(dense_simplex_up_to=0):
        close(otsharp.sharp(a, b, cost, 0), exact, 1e-12)
    stack = np.stack([b, masses(rng, 24)])
    found = (otsharp.barycenter(stack, z, 0.1, loss="regularized") for z in (cost, dense))
    close(*(x.histogram for x in found), 1e-6)
    solution = otsharp.solve(a, b, cost, 0.1)
    close(pickle.loads(pickle.dumps(solution)).plan.toarray(), solution.plan.toarray(), 1e-14)
    close(pickle.loads(pickle.dumps(cost)).matrix.toarray(), cost.matrix.toarray(), 0)
    cost.matrix.data *= 2  # as an optimiser would
    close(otsharp.sharp(a, b, cost, 0), 2 * exact)


def test_a_long_chain_takes_groups_and_no_dense_matrix(rng):
    n = 60_000  # whose matrix would take 29 GB
    matrix = sparse.diags_array(
        [1.0, 0.5, 0.1, 0.5, 1.0], offsets=range(-2, 3), shape=(n, n)
    ).tocsr()
    tilt = np.sin(np.arange(n) * 20 / n)
    plan = matrix.copy()
    plan.data = np.exp(-matrix.data / 0.5)
    plan = sparse.diags_array(np.exp(tilt)) @ plan @ sparse.diags_array(np.exp(-1.1 * tilt))
    plan /= plan.sum()
    solution = otsharp.solve(plan.sum(1), plan.sum(0), Sparse(matrix), 0.5)
    assert "groups of leaves" in solution.stats.preconditioners
    assert abs(solution.plan - plan).sum() < 1e-4


@pytest.mark.parametrize("run", ["interpreted", "compiled"])
@settings(max_examples=40)
@given(st.integers(1, 12), st.integers(1, 12), st.floats(0.05, 0.7), st.integers(0, 999))
def test_the_maximum_flow_against_a_linear_program(run, n, m, density, seed):
    rng = np.random.default_rng(seed)
    allowed, a, b = (
        rng.random((n, m)) < density,
        masses(rng, n, empty=0.2),
        masses(rng, m, empty=0.2),
    )
    allowed[0, 0] = True
    rows, columns = np.nonzero(allowed)
    limits = np.vstack([rows == np.arange(n)[:, None], columns == np.arange(m)[:, None]])
    most = -linprog(-np.ones(len(rows)), limits, np.append(a, b)).fun
    find = flow.stranded if run == "interpreted" else otsharp._backends.host_simplex().stranded
    stranded, cut = find(np.searchsorted(rows, np.arange(n + 1)), columns, a, b)
    close(stranded, 1 - most, 1e-9)
    close(a[cut[:n]].sum() - b[allowed[cut[:n]].any(axis=0)].sum(), stranded, 1e-12)


def test_bad_matrices_are_refused_by_name():
    def coo(values, rows, columns):
        return sparse.coo_array((values, (rows, columns)), (2, 2))

    with pytest.raises(ValueError, match=r"duplicate entries: matrix\[1, 0\]"):
        Sparse(coo([1.0, 2, 3], [1, 0, 1], [0, 0, 0]))
    with pytest.raises(TypeError, match="must be a sparse matrix"):
        Sparse(np.eye(2))
    with pytest.raises(ValueError, match="at least one"):
        Sparse(sparse.csr_array((2, 2)))
    with pytest.raises(TypeError, match=r"otsharp.Sparse\(cost\)"):
        otsharp.sharp(None, None, sparse.eye_array(2), 0.1)
    lower = Sparse(coo([0.0, 1, 0], [0, 1, 1], [0, 0, 1]))
    with pytest.raises(ValueError, match=r"no plan avoids.*bins \[0\] of a hold 0.3 "):
        otsharp.sharp([0.6, 0.4], [0.3, 0.7], lower, 0.1)
    with pytest.raises(ValueError, match="no plan avoids"):
        otsharp.sharp([0.6, 0.4], [0.3, 0.7], lower, 0.1, mass=0.9)
    with pytest.raises(ValueError, match=r"symmetric, but cost\[1, 0\]"):
        otsharp.divergence(None, None, lower, 0.1)
    with pytest.raises(ValueError, match=r"diagonal, but lacks cost\[0, 0\]"):
        otsharp.divergence(None, None, Sparse(coo([1.0, 1], [0, 1], [1, 0])), 0.1)
    with pytest.raises(ValueError, match=r"cost\[1, 1\] is NaN"):
        otsharp.sharp(None, None, Sparse(coo([0, np.nan], [0, 1], [0, 1])), 0.1)
    with pytest.raises(ValueError, match="same pairs as the cost"):
        otsharp.solve(None, None, lower, 0.1, unbalanced=1.0).hvp(sparse.eye_array(2), wrt="cost")


def loss_of(name, a, b, cost, reg, options, values=lambda x: x.data):
    if name == "sharp":
        return otsharp.sharp(a, b, cost, reg, tol=1e-12, **options)
    solution = otsharp.solve(a, b, cost, reg, tol=1e-12, **options)
    found = solution.apply(b) if name == "apply" else values(getattr(solution, name))
    return (found**2).sum()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
@pytest.mark.parametrize(("reg", "options"), OPTIONS[:4])
@pytest.mark.parametrize("name", ["sharp", "plan", "log_plan", "apply"])
def test_autograd_reaches_the_stored_values(rng, name, reg, options):
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    if name == "log_plan" and not reg:
        pytest.skip("it is -inf off the support")
    a, b, dense = drawn(rng, 5, 4)
    matrix = listed(dense)
    way = rng.normal(size=matrix.nnz)

    def moved(t):
        return Sparse(sparse.coo_array((matrix.data + t * way, matrix.coords), dense.shape))

    wanted = slope(lambda t: loss_of(name, a, b, moved(t), reg, options))
    leaf = torch.tensor(matrix.data, requires_grad=True)
    tensor = torch.sparse_coo_tensor(
        np.array(matrix.coords), leaf, dense.shape, check_invariants=True
    )
    for layout in tensor, tensor.to_sparse_csr():
        value = loss_of(name, a, b, Sparse(layout), reg, options, lambda x: x.values())
        close(torch.autograd.grad(value, leaf, retain_graph=True)[0].numpy() @ way, wanted, 1e-5)
    with jax.enable_x64():
        cost, tangent = moved(0), jax.tree.map(lambda _: way, moved(0))
        cost = jax.tree.map(jax.numpy.asarray, cost)
        found = jax.jit(
            lambda z: jax.jvp(lambda z: loss_of(name, a, b, z, reg, options), [z], [tangent])
        )
        close(found(cost)[1], wanted, 1e-5)


def test_the_derivatives_in_reg_and_the_masses(rng):
    torch = pytest.importorskip("torch")
    a, b, dense = drawn(rng, 5, 6)
    for name in "sharp", "plan":
        found = []
        for cost, values in (Sparse(listed(dense)), lambda x: x.values()), (dense, lambda x: x):
            leaves = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (a, 0.2)]
            value = loss_of(name, leaves[0], b, cost, leaves[1], {}, values)
            found.append(np.hstack(torch.autograd.grad(value, leaves)))
        close(*found, 1e-6)
