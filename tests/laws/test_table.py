"""The table lists all that is public, and its refusals are what a user gets."""

import dataclasses

import numpy as np
import pytest

import otsharp
import otsharp.learn

from .routes import ROUTES
from .running import CASES, EVERY_CASE
from .table import NOT_OPERATIONS, OPERATIONS


def first_word(name):
    return name.split()[0].split(".")[0]


def attributes_of(public_class):
    fields = getattr(public_class, "__dataclass_fields__", ())
    names = {*vars(public_class), *fields}
    return {x for x in names if not x.startswith("_") and not x.endswith("_request")}


def test_every_public_name_and_field_is_in_the_table():
    modules = otsharp, otsharp.learn
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    wanted, listed = set(public), set(NOT_OPERATIONS)
    for name, value in public.items():
        if isinstance(value, type):
            wanted |= {f"{name}.{x}" for x in attributes_of(value)}
    for operation in OPERATIONS:
        owner = operation.result.__name__ if operation.result else first_word(operation.name)
        listed |= {first_word(operation.name), owner}
        if isinstance(public[owner], type):
            listed |= {f"{owner}.{first_word(x.name)}" for x in operation.fields}
    assert listed == wanted


def test_every_route_sets_thresholds_that_exist():
    from otsharp._policy import GENERIC

    for route in ROUTES.values():
        assert dataclasses.replace(GENERIC, **route.thresholds)


@pytest.mark.parametrize("case", [x for x in EVERY_CASE if x.refusal()], ids=str)
def test_a_call_is_refused_as_the_table_says(case):
    problem, refusal = case.problem(np.random.default_rng(0)), case.refusal()
    with pytest.raises(refusal.error, match=refusal.message):
        case.operation.call(problem)


@pytest.mark.parametrize("case", [x for x in CASES if x.fields != x.operation.fields], ids=str)
def test_a_field_is_refused_as_the_table_says(case):
    problem = case.problem(np.random.default_rng(0))
    result = case.operation.call(problem)
    for field in case.operation.fields:
        if refusal := case.refusal(field):
            with pytest.raises(refusal.error, match=refusal.message):
                field.of(result, problem)
