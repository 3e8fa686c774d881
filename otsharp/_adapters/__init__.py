"""Send a call through the adapter that its arrays need, if any."""

from typing import Any

from ._call import Call, arrays_of, compute, crossed


def dispatch(call: Call, a: Any, b: Any, cost: Any) -> Any:
    arrays = arrays_of(a, b, cost)
    return compute(call, cost, crossed(call, cost, arrays) if call.outer else arrays)
