"""The derivatives of barycenters, against closed forms and finite differences of the search."""

import numpy as np
import pytest

import otsharp

from ..helpers import close, relative, slope

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # PyTorch's own imports
LOSSES = ["sharp", "regularized", "divergence"]
TOLS = {"sharp": 1e-15, "regularized": 1e-12, "divergence": 1e-11}


def averaged(loss, cost, reg=0.1, empty=1.0):
    def function(logits, weights):
        stack = (0.5 + logits * logits) * empty
        stack = 2 * stack / stack.sum(-1)[:, None]
        found = otsharp.barycenter(stack, cost, reg, weights, loss, tol=TOLS[loss])
        return found.histogram + found.objective[..., None]

    return function


def moved(loss, reg):
    def function(first, second, weights):
        found = otsharp.cloud_barycenter(
            [first, second], reg, None, weights, loss=loss, tol=1e-15, init=START
        )
        return found.points + found.objective

    return function


START = np.array([[0.0, 0], [1, 0.2], [0.3, 1]])


def assert_slopes(function, arrays, rng, tol, step=1e-3):
    """In reverse and in forward mode, for the first derivative and the second."""
    ways = [rng.normal(size=x.shape) for x in arrays]
    tensors, moves = (tuple(map(torch.tensor, x)) for x in (arrays, ways))
    values = [function(*(x + t * way for x, way in zip(arrays, ways))) for t in (-step, 0, step)]
    result, tangent = torch.func.jvp(function, tensors, moves)
    close(result, values[1], 1e-6)
    assert relative(tangent.numpy(), (values[2] - values[0]) / (2 * step)) < tol

    weights = torch.tensor(rng.normal(size=result.shape))

    def along(t):
        leaves = [(x + t * way).requires_grad_() for x, way in zip(tensors, moves)]
        first = torch.autograd.grad((function(*leaves) * weights).sum(), leaves, create_graph=True)
        return sum((x * way).sum() for x, way in zip(first, moves)), leaves

    first, leaves = along(0)
    close(first.item(), (tangent * weights).sum().item(), 1e-5)
    second = sum((x * way).sum() for x, way in zip(torch.autograd.grad(first, leaves), moves))
    assert relative(second.item(), slope(lambda t: along(t)[0].item(), step)) < 30 * tol


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["matrix", "grid", "cloud"])
def test_a_histogram_moves_as_the_search_does(rng, loss, kind):
    line = np.linspace(0, 1, 4)
    cost = {"matrix": (line[:, None] - line) ** 2, "grid": otsharp.Grid((2, 2), 0.5)}
    cost = cost.get(kind, otsharp.PointCloud(line, line + 0.05))
    batch = (2,) * (kind == "grid")
    assert_slopes(
        averaged(loss, cost, 0.05), [rng.random((3, 4)), 1 + rng.random((*batch, 3))], rng, 1e-3
    )


@pytest.mark.parametrize(("loss", "reg"), [*zip(LOSSES, [0.1] * 3), ("sharp", 0)])
def test_points_move_as_the_search_does(rng, loss, reg):
    clouds = START + 0.1 * rng.normal(size=(3, 2)), rng.random((4, 2)) + 1
    assert_slopes(moved(loss, reg), [*clouds, np.array([2.0, 1])], rng, 1e-3)


def test_exact_points_on_a_line_are_weighted_means():
    first, weights = (torch.tensor(x, requires_grad=True) for x in ([0.0, 1], [0.25, 0.75]))
    found = otsharp.cloud_barycenter([first, [4.0, 7]], 0, weights=weights)
    found.points.max().backward()
    close(first.grad, [0, 0.25], 1e-6)
    close(weights.grad, [-4.5, 1.5], 1e-4)


def test_empty_bins_of_a_sharp_barycenter_stay_empty():
    weights = torch.tensor([0.5, 0.5], dtype=torch.float64, requires_grad=True)
    found = otsharp.barycenter(np.eye(21)[[4, 16]], otsharp.Grid(21, 1.0), 1.0, weights)
    close(found.histogram.detach(), np.eye(21)[10])
    close(*torch.autograd.grad(found.histogram[10], weights), 0)
    assert torch.is_tensor(found.converged) and found.history.shape[-1] > 0


def test_gradcheck_with_empty_bins(rng):
    empty = torch.tensor([[1.0, 1, 0, 0], [0, 1, 0, 1]])
    function = averaged("regularized", otsharp.Grid(4), empty=empty)
    leaves = [
        torch.tensor(x, requires_grad=True) for x in (rng.random((2, 4)), 1 + rng.random((2, 2)))
    ]
    options = {"eps": 1e-5, "fast_mode": True, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(function, leaves, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(function, leaves, check_fwd_over_rev=True, **options)


def test_under_jit_and_vmap(rng):
    from jax.test_util import check_grads

    function, logits, weights = (
        averaged("regularized", otsharp.Grid(4)),
        rng.random((2, 4)),
        1 + rng.random((3, 2)),
    )
    with jax.enable_x64():
        check_grads(jax.jit(function), (logits, weights[0]), 2, atol=1e-4, rtol=1e-4)
        gradient = jax.grad(lambda w: (function(logits, w) ** 2).sum())
        close(jax.jit(jax.vmap(gradient))(weights), gradient(weights))
        points = moved("sharp", 0)
        jacobian = jax.jit(jax.jacfwd(points, 2))(START, START + 1, weights[0])
        close(
            jacobian[..., 0],
            slope(lambda t: points(START, START + 1, weights[0] + [t, 0]), 1e-3),
            1e-4,
        )


def test_bad_input_keeps_its_errors():
    stack = torch.tensor([[0.5, 0.5], [1.5, -0.5]], requires_grad=True)
    with pytest.raises(ValueError, match=r"histograms\[1, 1\] is -0.5"):
        otsharp.barycenter(stack, otsharp.Grid(2), 0.1)
    with pytest.raises(ValueError, match="one weight for each of the 2"):
        otsharp.barycenter(stack, otsharp.Grid(2), 0.1, [1.0])
    with pytest.raises(ValueError, match=r"masses\[1\] has shape"):
        otsharp.cloud_barycenter([stack, stack], 0.1, [None, [1.0]])
    with pytest.raises(ValueError, match=r"masses\[1\]\[0\] is -"):
        otsharp.cloud_barycenter([stack, stack], 0.1, [None, [-1.0, 2]])
