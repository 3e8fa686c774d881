"""The losses and the plan as operators, in one graph."""

import io

import numpy as np
import pytest

import otsharp

from ..helpers import close, masses, run_python
from .autograd_cases import case, every_case

torch = pytest.importorskip("torch", minversion="2.13")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def afresh():
    torch.compiler.reset()


def leaves(*arrays, dtype=torch.float64):
    return [torch.tensor(x, dtype=dtype, requires_grad=True) for x in arrays]


def assert_same(first, second, *tensors, atol=1e-9):
    results = [function(*tensors) for function in (first, second)]
    assert results[0].dtype == results[1].dtype
    close(*(x.detach() for x in results), atol)
    for pair in zip(*(torch.autograd.grad(x.square().sum(), tensors) for x in results)):
        close(*pair, atol)


@every_case
def test_one_graph_has_the_values_and_gradients(name, kind):
    function, arrays = case(name, kind, lambda x: x.softmax(-1))
    assert_same(
        torch.compile(function, fullgraph=True, backend="aot_eager"), function, *leaves(*arrays)
    )


@pytest.mark.parametrize("options", ["exact", "partial", "unbalanced", "constants"])
def test_options_and_constants_in_one_graph(rng, options):
    b, uneven = masses(rng, 4), otsharp.Grid.from_axes([[0, 1], [0, 0.3]], "cityblock")

    def function(logits, number):
        a = logits.softmax(-1)
        if options == "constants":
            return otsharp.divergence(a, b, uneven, number) + otsharp.sharp(
                a, [0.5, 0, 0.5, 0], uneven, 1
            )
        if options == "unbalanced":
            return otsharp.plan(
                a, None, otsharp.Grid((1, 2, 2)), reg=0.1, unbalanced=(number, np.inf)
            )
        return otsharp.sharp(a, b, uneven, 0 if options == "exact" else 0.2, mass=number)

    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_same(compiled, function, *leaves(rng.random(4), 0.6, dtype=torch.float32), atol=1e-4)


def loss(x, y, reg):
    return otsharp.sharp(None, None, otsharp.PointCloud(2 * x, y), reg).exp()


def test_new_sizes_and_a_new_reg_do_not_recompile(rng):
    from torch._dynamo.testing import CompileCounterWithBackend

    counter, counts = CompileCounterWithBackend("aot_eager"), []
    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend=counter)
    for batch, n, m, reg in (3, 5, 6, 0.1), (4, 9, 7, 0.3), (7, 6, 11, 0.2):
        assert_same(compiled, loss, *leaves(rng.random((batch, n, 2)), rng.random((m, 2)), reg))
        counts.append(counter.frame_count)
    assert len(set(counts)) == 1


def test_the_default_compiler(rng):
    tensors = leaves(rng.random((5, 2)), rng.random((4, 2)), 0.2)
    assert_same(torch.compile(loss, fullgraph=True), loss, *tensors)


class Loss(torch.nn.Module):
    def forward(self, x, y, reg):
        return loss(x, y, reg)


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_takes_new_sizes_and_has_second_derivatives(rng, strict):
    given = tuple(x.detach() for x in leaves(rng.random((5, 2)), rng.random((4, 2)), 0.2))
    sizes = {0: torch.export.Dim("n", min=2)}, {0: torch.export.Dim("m", min=2)}, None
    program = torch.export.export(Loss(), given, dynamic_shapes=sizes, strict=strict)
    torch.export.save(program, stored := io.BytesIO())
    exported = torch.export.load(stored).module()
    x, y, reg = leaves(rng.random((7, 2)), rng.random((3, 2)), 0.3)
    assert_same(exported, loss, x, y, reg)
    assert torch.autograd.gradgradcheck(lambda x: exported(x, y, reg), x, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("form", ["compiled", "exported", "decomposed"])
def test_a_derivative_that_a_graph_lacks_is_never_0(rng, form):
    from torch.autograd import forward_ad

    x, y, reg = (z.detach() for z in leaves(rng.random((5, 2)), rng.random((4, 2)), 0.2))
    if form == "compiled":
        function = torch.compile(loss, backend="aot_eager")
    else:
        program = torch.export.export(Loss(), (x, y, reg))
        function = (program.run_decompositions() if form == "decomposed" else program).module()

    def by_duals(function):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(x, x), y, reg)).tangent

    def twice(function):
        z = x.clone().requires_grad_()
        (first,) = torch.autograd.grad(function(z, y, reg), z, create_graph=True)
        return torch.autograd.grad((first * z).sum(), z)[0]

    def by_func(function):
        return torch.func.jvp(lambda z: function(z, y, reg), (x,), (x,))[1]

    # A compiled graph drops these two for PyTorch's own operations as well.
    for derivative in [] if form == "compiled" else [by_duals, twice]:
        close(derivative(function), derivative(loss))
    if form == "compiled":
        close(by_func(function), by_func(loss))
    else:
        with pytest.raises(NotImplementedError):
            by_func(function)


def test_bad_arguments_get_their_usual_errors(rng):
    compiled = torch.compile(lambda a, M: otsharp.sharp(a, None, M, 0.1), backend="aot_eager")
    with pytest.raises(ValueError, match=r"a\[1\] is -1.0, but masses cannot be negative"):
        compiled(torch.tensor([2.0, -1]), torch.ones(2, 2))
    with pytest.raises(Exception, match="its last axis must match"):
        compiled(torch.ones(3), torch.ones(2, 2))


def test_an_exported_program_loads_in_a_new_process(tmp_path):
    given = torch.tensor([[0.0]]), torch.tensor([[1.0]]), torch.tensor(0.1)
    torch.export.save(torch.export.export(Loss(), given), tmp_path / "loss.pt2")
    code = f"""
    import otsharp.operators, torch
    program = torch.export.load({str(tmp_path / "loss.pt2")!r}).module()
    print(program(torch.ones(1, 1), torch.ones(1, 1) / 2, torch.tensor(0.1)).log().item())
    """
    close(float(run_python(code).split()[-1]), 2.25, 1e-6)
