"""One case of the table, drawn, run and compared. `law` makes a test of each law on every case."""

import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import array_api_compat as compat
import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

from otsharp._base.arrays import to_host

from .problems import TABLES, TIED, drawn
from .routes import on_route, routes_of
from .table import OPERATIONS, Operation

MOST_BINS = 9  # `python -m bench.stress` draws larger problems, and as many as one likes


class Case(NamedTuple):
    operation: Operation
    kind: str
    variant: str

    def __str__(self):
        return f"{self.operation.name}-{self.kind}-{self.variant}".replace(" ", "_")

    def refusal(self, of=None):
        """That of the operation, or of one of its fields."""
        refusals = (of or self.operation).refusals
        return next((x for x in refusals if x.covers(self.kind, self.variant)), None)

    @property
    def fields(self):
        return [x for x in self.operation.fields if not self.refusal(x)]

    def is_tied(self, field):
        """Whether the field depends on a choice among exact solutions of the same cost."""
        if self.variant == "exact partial" and self.operation.symmetric and self.kind in TABLES:
            # In a symmetric matrix the last of the mass goes from i to j as cheaply as back. The
            # duals from a side to itself then tie too, and an empty bin's gradient reads them.
            return field.varies_with_ties or field.centred
        ties = self.variant.startswith("exact") and self.kind in TIED
        return ties and (field.varies_with_ties or field.name == "map")

    def unique_fields(self, law=None):
        """Those that the mathematics fixes, and that the law applies to."""
        fields = (x for x in self.fields if not (x.of_the_method or law in x.exempt))
        return [x for x in fields if not self.is_tied(x)]

    def is_turn(self, turn, turns):
        """For a slow check that ``turns`` hosts share out: whether this one takes this case.

        Neighbours in the table go to different hosts, so that each meets every operation, and
        every kind of cost with every variant.
        """
        operation = self.operation
        place = operation.kinds.index(self.kind) + operation.variants.index(self.variant)
        turns = min(turns, len(operation.kinds))
        return (OPERATIONS.index(operation) + place - turn) % turns == 0

    def problem(self, rng, n=5, m=4, **traits):
        operation = self.operation
        problem = drawn(rng, self.kind, self.variant, n, m, operation.symmetric, **traits)
        problem = problem.having(reg=operation.reg) if "reg" in problem.arrays else problem
        problem = problem.only(operation.arrays(self.kind))
        return problem.replace(settings={"tol": operation.tol})

    def run(self, problem, route="small", fields=None):
        """Each field in NumPy. A warning is an error, unless the caller catches it."""
        with on_route(route, problem) as posed:
            result = self.operation.call(posed)
            return {x.name: in_numpy(x.of(result, posed)) for x in fields or self.fields}


EVERY_CASE = [
    Case(x, kind, variant) for x in OPERATIONS for kind in x.kinds for variant in x.variants
]
CASES = [case for case in EVERY_CASE if not case.refusal()]


def in_numpy(result):
    """As float64, from any library, and whether it is sparse, lazy or a list of items."""
    if isinstance(result, list):
        return np.stack([in_numpy(x) for x in result])
    if compat.is_dask_array(result):
        result = result.compute()
    if compat.is_torch_array(result):
        result = result.detach().to_dense().double()
    elif hasattr(result, "todense"):
        # CuPy's own `todense` needs cuSPARSE, which the emulation lacks.
        is_cupy = compat.is_cupy_array(result.data)
        result = (result.get() if is_cupy else result).todense()
    return np.asarray(to_host(result) if compat.is_array_api_obj(result) else result, float)


def assert_close(name, found, wanted, accuracy, share=0.0):
    """To ``accuracy`` of the largest entry, or of 1, and ``share`` of each entry."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape, f"{name} has the shape {found.shape}, not {wanted.shape}"
    finite = np.isfinite(wanted)
    size = max(np.abs(wanted[finite]).max(initial=0), 1)
    errors = np.abs(found[finite] - wanted[finite]) - share * np.abs(wanted[finite])
    same = (errors <= accuracy * size).all() and (found[~finite] == wanted[~finite]).all()
    assert same, f"{name} is\n{found}\nbut should be\n{wanted}"


def assert_same(case, found, wanted, fields, accuracy=None):
    for field in fields:
        own = accuracy or case.operation.accuracy
        assert_close(field.name, found[field.name], wanted[field.name], own)


class Draw:
    """What a law draws its inputs from. Hypothesis shrinks a failure to its least sizes."""

    def __init__(self, case, data, most_bins):
        self._case, self._data, self._most_bins = case, data, most_bins
        seed = self(st.integers(0, 2**16), "seed")
        # Hypothesis begins with the least of everything, which would be the only example.
        hypothesis.assume(seed > 0)
        self.rng = np.random.default_rng([zlib.crc32(str(case).encode()), seed])

    def __call__(self, strategy, label=None):
        return self._data.draw(strategy, label)

    def one_of(self, choices, label):
        return self(st.sampled_from(choices), label)

    def sizes(self):
        return self(st.tuples(*[st.integers(4, self._most_bins)] * 2), "bins")

    def problem(self, **traits):
        return self._case.problem(self.rng, *self.sizes(), **traits)

    def route(self):
        return self.one_of(routes_of(self._case.kind), "route")


class Law(NamedTuple):
    check: Callable  # of a case and a Draw
    cases: list

    def run(self, case, seed, examples=1, most_bins=MOST_BINS, shrinks=True):
        @hypothesis.seed(seed)
        @hypothesis.settings(
            max_examples=examples,
            deadline=None,
            database=None,
            derandomize=False,
            phases=[hypothesis.Phase.generate] + [hypothesis.Phase.shrink] * shrinks,
            report_multiple_bugs=False,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(st.data())
        def holds(data):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                self.check(case, Draw(case, data, most_bins))

        holds()


LAWS: dict[str, Law] = {}


def cases_for(name, applies=lambda case: True):
    """The table exempts an operation from a law by the part of its name before any colon."""
    return [x for x in CASES if name.split(":")[0] not in x.operation.exempt and applies(x)]


def law(name, applies=lambda case: True):
    """Make a test of ``check(case, draw)``, on each case that the table does not exempt."""

    def as_test(check):
        LAWS[name] = own = Law(check, cases_for(name, applies))

        @pytest.mark.parametrize("case", own.cases, ids=str)
        def test(case):
            own.run(case, seed=zlib.crc32(f"{name} {case}".encode()))

        test.__doc__ = check.__doc__
        return test

    return as_test
