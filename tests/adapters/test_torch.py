import numpy as np
import pytest

import otsharp

from ..helpers import close, masses, problem
from .autograd_cases import case, every_case

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # PyTorch's own imports


def softmax(x):
    return x.softmax(-1)


def leaves(arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]


@every_case
def test_func_grad_and_vmap_in_either_order(name, kind):
    function, arrays = case(name, kind, softmax, batched=False)
    first, *rest = leaves(arrays)
    stack, every = torch.stack([first, first.flip(-1)]).detach(), tuple(range(len(arrays)))

    def loss(*tensors):
        return function(*tensors).square().sum()

    loop = [torch.func.grad(loss, every)(row, *rest) for row in stack]
    axes = (0, *[None] * len(rest))
    inner = torch.func.vmap(torch.func.grad(loss, every), axes)(stack, *rest)
    outer = torch.func.grad(lambda *x: torch.func.vmap(loss, axes)(*x).sum(), every)(stack, *rest)
    for k, parts in enumerate(zip(*loop)):
        expected = torch.stack(parts).detach()
        close(inner[k].detach(), expected)
        close(outer[k].detach(), expected.sum(0) if k else expected)


def test_vmap_of_value_and_grad_and_of_points_on_a_line(rng):
    A, b, x = torch.tensor(masses(rng, 3, 4)), masses(rng, 4), torch.tensor(rng.random((3, 4)))

    def gradients(a, x):
        _, in_cloud = otsharp.value_and_grad(a, b, otsharp.PointCloud(x, x**2), 0.1, wrt=("x", "a"))
        return *in_cloud, *otsharp.value_and_grad(a, b, otsharp.Grid(4), 0.1, wrt=("b", "cost"))[1]

    for mapped, loop in zip(torch.func.vmap(gradients)(A, x), zip(*map(gradients, A, x))):
        close(mapped, torch.stack(loop))


@pytest.mark.parametrize("named", ["numba", "array-api"])
def test_gradients_are_those_of_numpy(rng, named):
    arrays = problem(rng, empty=0.4)
    tensors = leaves(arrays)
    value = otsharp.sharp(*tensors, 0.1, backend=named)
    value *= 3
    value.backward()
    for tensor, wanted in zip(tensors, otsharp.solve(*arrays, 0.1).grad(("a", "b", "cost"))):
        close(tensor.grad, 3 * wanted)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["sharp", "regularized", "plan"])
def test_a_softmax_that_underflows_gives_no_nan(name, dtype):
    (logits,) = leaves([[[0.0, -2000, 1], [-2000, 0, -2000]]], dtype)
    result = getattr(otsharp, name)(softmax(logits), [0.5, 0, 0.5], otsharp.Grid(3), 0.1)
    result.square().sum().backward()
    assert result.dtype == dtype and logits.grad.isfinite().all() and logits.grad.any()


def test_only_what_is_asked_for_is_computed_and_nothing_is_copied(rng, monkeypatch):
    a, b, cost = leaves(problem(rng))
    asked, gradients = [], otsharp._ops.Loss.with_gradients

    def spy(self, batch, solver, operands, *arguments, **options):
        assert batch.device.backend.name == "numba"
        assert np.shares_memory(batch.cost.source.values, cost.detach().numpy())
        asked.extend(operand.name for operand in operands)
        return gradients(self, batch, solver, operands, *arguments, **options)

    monkeypatch.setattr(otsharp._ops.Loss, "with_gradients", spy)
    with torch.no_grad():
        assert not otsharp.sharp(a, b, cost, 0.1).requires_grad
    otsharp.sharp(a, b.detach(), cost.detach(), 0.1).backward()
    assert asked == ["a"]


def test_under_autocast(rng):
    _, b, cost = (torch.tensor(x, dtype=torch.float32) for x in problem(rng))
    (weights,), found = leaves([rng.random((3, 5))], torch.float32), []
    for enabled in False, True:
        with torch.autocast("cpu", enabled=enabled):
            value = otsharp.sharp(softmax(torch.eye(3) @ weights), b, cost, 0.1)
        assert value.dtype == torch.float32
        found += torch.autograd.grad(value.sum(), weights)
    close(*found, 2e-3)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo's own, at any graph break
def test_inside_compile(rng):
    x, y = leaves(rng.random((2, 5, 2)))

    def loss(x):
        return otsharp.sharp(None, None, otsharp.PointCloud(2 * x, y), 0.1).exp()

    compiled = torch.compile(loss, backend="aot_eager")
    close(*(torch.autograd.grad(function(x), x)[0] for function in (compiled, loss)))


def test_other_derivatives_raise(rng):
    a, b, cost = leaves(problem(rng))
    with pytest.raises(TypeError, match="tol must be a constant"):
        otsharp.sharp(a, b, cost, 0.1, tol=cost.mean())
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        otsharp.value_and_grad(a, b, cost, 0.1)[0].backward()


def test_constants_beside_tensors(rng):
    a, b, cost = problem(rng)
    value = otsharp.sharp(torch.tensor(a, dtype=torch.float32), b.tolist(), cost, 0.1)
    assert value.dtype == torch.float32
    close(value, otsharp.sharp(a, b, cost, 0.1), 1e-5)
    assert torch.is_tensor(otsharp.barycenter(torch.tensor(b)[None], cost, 0.1).histogram)
    with pytest.raises(ValueError, match="a is on the device cpu but b is on meta"):
        otsharp.sharp(torch.tensor(a), torch.tensor(b, device="meta"), cost, 0.1)
    strict = pytest.importorskip("array_api_strict")
    with pytest.raises(TypeError, match="a is a torch array but b is a array_api_strict array"):
        otsharp.sharp(torch.tensor(a), strict.asarray(b), cost, 0.1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU for PyTorch")
def test_cuda_tensors_on_a_side_stream(rng):
    arrays = problem(rng, 300, 200)
    with torch.cuda.stream(torch.cuda.Stream()):
        a, b, cost = (torch.tensor(x, device="cuda", requires_grad=True) for x in arrays)
        otsharp.sharp(a, b, cost * 2, 0.1).backward()
        assert a.grad.is_cuda
        close(a.grad.cpu(), 2 * otsharp.value_and_grad(*arrays, 0.05)[1])
