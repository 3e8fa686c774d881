"""The form that a field takes at reg = 0."""

import dataclasses

from ..._inputs import Options
from ..fields._exact import ExactLogPlan, ExactPlan, ExactPotential, ExactProduct, ExactValue
from ..fields._exact_use import ExactMap, ExactSample
from ..fields._field import Field
from ..fields._mapping import Map
from ..fields._plans import LogPlan, Plan, Potential, Product
from ..fields._sampling import Sample
from ..fields._state import Summary
from ..fields._values import Curvature, Value

_EXACT: dict[type, type] = {
    Value: ExactValue,
    Plan: ExactPlan,
    LogPlan: ExactLogPlan,
    Potential: ExactPotential,
    Product: ExactProduct,
    Map: ExactMap,
    Sample: ExactSample,
}


def variant_of(field: Field, options: Options) -> Field:
    if options.reg != 0:
        return field
    if isinstance(field, Curvature):
        raise ValueError("At reg=0 the cost is piecewise linear in a, so hvp needs a positive reg.")
    if isinstance(field, Summary):
        return dataclasses.replace(field, exact=True)
    return _EXACT[type(field)](**vars(field)) if type(field) in _EXACT else field
