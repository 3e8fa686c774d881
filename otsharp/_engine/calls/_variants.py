"""The form that a field takes at reg = 0, and in a partial problem."""

from dataclasses import replace
from typing import cast

from ..derivatives._derivative import Curvature
from ..fields._exact import ExactLogPlan, ExactPlan, ExactPotential, ExactProduct, ExactValue
from ..fields._exact_use import ExactMap, ExactSample
from ..fields._field import Field
from ..fields._mapping import Map
from ..fields._partial import Partial, PartialSample, PartialValue
from ..fields._plans import LogPlan, Plan, Potential, Product
from ..fields._sampling import Sample
from ..fields._state import Summary
from ..fields._values import Value

_EXACT: dict[type, type] = {
    Value: ExactValue,
    Plan: ExactPlan,
    LogPlan: ExactLogPlan,
    Potential: ExactPotential,
    Product: ExactProduct,
    Map: ExactMap,
    Sample: ExactSample,
}


def _exact(field: Field) -> Field:
    if isinstance(field, Summary):
        return Summary(field.raw, exact=True)
    return _EXACT[type(field)](**vars(field)) if type(field) in _EXACT else field


def variant_of(field: Field, exact: bool, partial: bool = False) -> Field:
    if isinstance(field, Curvature):
        return replace(field, loss=cast(Value, variant_of(field.loss, exact, partial)))
    if not partial or isinstance(field, Summary):
        return _exact(field) if exact else field
    if isinstance(field, Map):
        raise ValueError(
            "A partial solution has no map. For where the mass that moves goes, divide "
            "`apply(places)` by `apply(ones)`."
        )
    if isinstance(field, Value):
        inner = Value("regularized" if field.loss == "divergence" else field.loss)
        return PartialValue(field.loss, cast(Value, variant_of(inner, exact)))
    if isinstance(field, Sample):
        return PartialSample(field.draws, plan=Partial(variant_of(Plan(), exact)))
    return Partial(variant_of(field, exact))
