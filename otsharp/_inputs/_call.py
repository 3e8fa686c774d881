"""A call on concrete arrays: their library, the device that will work on them, and their `Spec`."""

import sys
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._backends import ComputeDevice
from .._base.libraries import rounding_in
from .._base.output import OutputDevice, gather
from .._base.types import Array
from .._costs import Arrays, Geometry, Operand
from ._arguments import Arguments, Options
from ._operands import STATES
from ._spec import Spec, spec_of
from ._spread import can_spread, spread

_Geometry = TypeVar("_Geometry", bound=Geometry)
_USUAL = np.dtype(np.float64), np.dtype(np.float32)


@dataclass(slots=True)
class Call(Generic[_Geometry]):
    """No value has been read yet. All work on it is done within ``device.scope()``."""

    spec: Spec
    kind: _Geometry
    arrays: Arrays  # the caller's, detached and without labels
    options: Options
    device: ComputeDevice


def beside(output: OutputDevice, key: Operand, array: Array) -> Array:
    """An array that has no say in the results' library, made plain. It must be of that library."""
    owner = {} if key in STATES else {"the solution": output.sample}
    return gather({**owner, key.name: array})[0][key.name]


def _gathered(given: Arrays) -> tuple[Arrays, OutputDevice]:
    """The arrays made plain, and the library, the device and the dtype that they call for."""
    sample = next(iter(given.values()), None)
    if type(sample) is np.ndarray and sample.dtype in _USUAL:
        for key, array in given.items():
            if (
                type(array) is not np.ndarray
                or array.dtype != sample.dtype
                or key.depth is not None
            ):
                break
        else:  # they are all alike, and there is nothing to sort out
            return given, OutputDevice(sample, sample.dtype, rounding_in(np, sample.dtype))

    # The masses and the cost decide. Another array does only if it alone is no NumPy array.
    deciding = {key: array for key, array in given.items() if key.depth is None}
    if all(isinstance(array, np.ndarray) for array in deciding.values()):
        for key, array in given.items():
            if key not in STATES and not isinstance(array, np.ndarray):
                deciding[key] = array
    plain, output = gather({key.name: array for key, array in deciding.items()})
    arrays = dict(zip(deciding, plain.values()))
    for key, array in given.items():
        if key not in deciding:
            arrays[key] = beside(output, key, array)
    return arrays, output


def prepare(arguments: Arguments) -> Call:
    if "dask" in sys.modules and can_spread(arguments):
        arguments = spread(arguments)
    arrays, output = _gathered(arguments.arrays)
    spec = spec_of(arguments, arrays, output.rounding)
    options = arguments.options
    device = ComputeDevice(options.backend, output, options.listener)
    return Call(spec, arguments.kind, arrays, options, device)
