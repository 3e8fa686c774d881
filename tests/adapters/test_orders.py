"""Forward mode and higher derivatives of every field, against finite differences of lower ones."""

import mpmath
import numpy as np
import pytest

import otsharp

from ..helpers import SWAP, close, slope

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # PyTorch's own imports
KINDS = ["matrix", "grid", "sqeuclidean", "euclidean", "cosine", "cityblock"]
LOSSES = ["sharp", "regularized", "divergence"]
FIELDS = [*LOSSES, "plan", "log_plan", "f", "g", "apply", "map", "pairwise", "entries"]
VARIANTS = ["balanced", "held", "unbalanced", "one price", "partial", "exact", "exact partial"]


def exists(field, kind, variant):
    if field == "map":
        return kind not in ("matrix", "grid") and variant in VARIANTS[:4]
    if "exact" in variant:
        return field not in ("f", "g", "regularized")
    return field != "entries" and (field, variant) != ("divergence", "one price")


def case(field, kind, variant, own):
    """A function of unconstrained arrays, and those. It has empty bins, and axes that broadcast."""
    rng, stacks = np.random.default_rng(3), field == "pairwise"
    first, second, third = ((2,), (1,), ()) if stacks else ((2, 1), (2,), (1,))
    shapes = {"grid": [], "matrix": [(*third, 4, 4)]}.get(kind, [(*third, 4, 2), (4, 2)])
    shapes = [(*first, 4), (*second, 4), (), (), (4, 2), *shapes]
    present = own(np.array([1.0, 0, 1, 1])), own(np.array([1.0, 1, 1, 0]))

    def function(a, b, reg, number, values, *arrays):
        a, b = ((0.3 + x * x) * mask for x, mask in zip((a, b), present))
        if variant in ("balanced", "exact", "held"):
            a, b = (
                x / x.sum(-1)[..., None] * (1 + number if variant == "held" else 2) for x in (a, b)
            )
        if kind == "matrix":
            cost = 1 + arrays[0] + arrays[0].mT
        else:
            cost = otsharp.Grid((2, 2)) if kind == "grid" else otsharp.PointCloud(*arrays, kind)
        options = {
            "held": {"unbalanced": np.inf},
            "unbalanced": {"unbalanced": 0.5 + number},
            "one price": {"unbalanced": (np.inf, 0.5 + number)},
        }.get(variant, {"mass": 0.5 + number / 3} if "partial" in variant else {})
        problem, options["tol"] = (a, b, cost, 0 if "exact" in variant else 0.3 + reg / 5), 1e-13
        if field in (*LOSSES, "plan", "pairwise"):
            return getattr(otsharp, field)(*problem, **options)
        found = getattr(otsharp.solve(*problem, **options), field)
        if field in ("apply", "map"):
            return found(values)
        found = found[2] if field == "entries" else found
        xp = torch if torch.is_tensor(found) else jax.numpy
        return xp.where(xp.isfinite(found), found, 0.0)

    return function, [rng.random(shape) for shape in shapes]


EVERY = [(f, k, v) for f in FIELDS for k in KINDS for v in VARIANTS if exists(f, k, v)]
# Each field with each kind, and the other variants on the kinds in turn.
CASES = [x for k, x in enumerate(EVERY) if x[2] == "balanced" or k % 5 == 0]


def leaves(arrays):
    return [torch.tensor(x, requires_grad=True) for x in arrays]


@pytest.mark.parametrize(("field", "kind", "variant"), CASES)
def test_gradcheck_and_gradgradcheck(field, kind, variant):
    function, arrays = case(field, kind, variant, torch.tensor)
    torch.manual_seed(0)
    options = {"atol": 1e-6, "rtol": 1e-5, "fast_mode": True, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(function, leaves(arrays), check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(
        function, leaves(arrays), check_fwd_over_rev=True, **options
    )


@pytest.mark.parametrize(("field", "kind", "variant"), CASES[::5])
def test_check_grads(field, kind, variant):
    from jax.test_util import check_grads

    with jax.enable_x64():
        function, arrays = case(field, kind, variant, np.asarray)
        check_grads(function, [*map(jax.numpy.asarray, arrays)], 2, atol=1e-5, rtol=1e-5, eps=1e-6)


def test_a_third_derivative_agrees_with_high_precision():
    def closed_form(entry, reg):
        """Between two equal bins, the plan's odds are those of its kernel."""
        crossing = 1 / (1 + mpmath.exp((entry + 1) / (2 * reg)))
        return crossing * (entry + 1) / 2

    def sharp(entry, reg, own):
        return otsharp.sharp(
            None, None, own(SWAP.T * [1, 0]) + entry * own(SWAP * [0, 1]), reg, tol=1e-14
        )

    with mpmath.workdps(40):
        wanted = float(mpmath.diff(closed_form, (0.7, 0.6), (2, 1)))
    point = [torch.tensor(x, dtype=torch.float64) for x in (0.7, 0.6)]
    for transform in torch.func.grad, torch.func.jacfwd:
        third = transform(transform(transform(lambda *x: sharp(*x, torch.tensor))), 1)
        close(third(*point), wanted, 1e-11)
    with jax.enable_x64():
        third = jax.grad(jax.jacfwd(jax.grad(lambda *x: sharp(*x, np.asarray), 1)))
        close(jax.jit(third)(0.7, 0.6), wanted, 1e-11)


def test_prices_under_vmap_and_in_a_pickle():
    import pickle

    prices = torch.tensor([0.5, 2.0], dtype=torch.float64)

    def sharp(price):
        return otsharp.sharp([1, 2], None, SWAP, 0.5, unbalanced=price)

    wanted = [slope(lambda t, x=x: sharp(x + t)) for x in (0.5, 2.0)]
    close(torch.vmap(torch.func.grad(sharp))(prices), wanted, 1e-6)
    solution = otsharp.solve([1, 2], None, SWAP, 0.5, unbalanced=prices.requires_grad_()[1])
    close(
        pickle.loads(pickle.dumps(solution)).grad(),
        otsharp.solve([1, 2], None, SWAP, 0.5, unbalanced=2).grad(),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("field", [*LOSSES, "plan"])
def test_a_softmax_that_underflows_has_a_finite_hessian(field, dtype):
    def function(logits):
        return getattr(otsharp, field)(*logits.softmax(-1), otsharp.Grid(3), 0.1).square().sum()

    logits = torch.tensor([[0.0, -2000, 1], [0.5, 0, -2000]], dtype=dtype)
    found = torch.func.hessian(function)(logits).reshape(6, 6)
    close(found, torch.func.hessian(function)(logits.clamp(min=-25).double()).reshape(6, 6), 2e-3)


def test_a_linear_solve_that_fails_warns_at_the_second_order(rng):
    cost = torch.tensor(rng.random((1100, 1100)), requires_grad=True)
    start = otsharp.solve(None, None, cost.detach(), 1e-3)
    found = otsharp.regularized(None, None, cost, 1e-3, init=start, max_iter=3)
    (first,) = torch.autograd.grad(found, cost, create_graph=True)  # which needs no solve
    with pytest.warns(otsharp.ConvergenceWarning, match="linear solve"):
        first[0].square().sum().backward()
