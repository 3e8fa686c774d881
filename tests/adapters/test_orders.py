"""Forward mode and higher derivatives of every field, against finite differences of lower ones."""

import mpmath
import numpy as np
import pytest

import otsharp

from ..helpers import SWAP, close, masses, slope

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # PyTorch's own imports
LOSSES = ["sharp", "regularized", "divergence"]


@pytest.mark.parametrize("field", [*LOSSES, "plan", "log_plan", "f"])
def test_with_both_sides_held_the_total_mass_may_move(rng, field):
    """The laws move the masses only along a fixed total."""
    given = [torch.tensor(x) for x in (masses(rng, 2, 4), masses(rng, 4), rng.random((4, 4)))]
    tilts = [torch.tensor(rng.normal(size=x.shape)) for x in given]

    def along(t):
        a, b, cost = (x * (t * tilt).exp() for x, tilt in zip(given, tilts))
        a, b = (x / x.sum(-1, keepdim=True) * (2 + t) for x in (a, b))
        problem, options = (a, b, cost + cost.T, 0.3), {"unbalanced": np.inf, "tol": 1e-13}
        if field == "divergence":
            return otsharp.divergence(*problem, **options).sin().sum()
        return getattr(otsharp.solve(*problem, **options), field).sin().sum()

    def at(function):
        return lambda t: function(torch.tensor(t, dtype=torch.float64)).item()

    first = torch.func.grad(along)
    close(at(first)(0.0), slope(at(along)), 1e-6)
    close(at(torch.func.jacfwd(first))(0.0), slope(at(first)), 1e-5)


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
