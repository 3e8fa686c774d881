"""The commonest chains of small operations as one kernel each, since on a GPU each is a launch."""

import functools
import sys
from collections.abc import Callable

from ._types import Array, Namespace

_ELEMENTWISE = {
    "ratio": ("top bottom", "bottom > 0 ? top / bottom : top * 0.0"),
    "finite_or": ("x fill", "isfinite(x) ? x : fill"),
    "clamp": ("x low high", "x < low ? low : x > high ? high : x"),
}
_SUMS = {"norm1": ("x", "fabs(x)"), "vecdot": ("x y", "x * y")}


@functools.cache
def _kernel(name: str) -> Callable[..., Array]:
    cupy, (names, code) = sys.modules["cupy"], _ELEMENTWISE.get(name) or _SUMS[name]
    given, out = ", ".join(f"float64 {x}" for x in names.split()), "float64 out"
    if name in _ELEMENTWISE:
        return cupy.ElementwiseKernel(given, out, f"out = {code}", f"otsharp_{name}")
    kernel = cupy.ReductionKernel(given, out, code, "a + b", "out = a", "0", f"otsharp_{name}")
    return functools.partial(kernel, axis=-1)


class CuPy:
    """CuPy's namespace, with those kernels."""

    def __init__(self, plain: Namespace) -> None:
        self._plain = plain

    def __getattr__(self, name: str) -> object:
        return getattr(self._plain, name)

    def fused(self, name: str, *arguments: Array) -> Array | None:
        wide = all(isinstance(x, float) or getattr(x, "dtype", None) == "d" for x in arguments)
        return _kernel(name)(*arguments) if wide else None

    def vecdot(self, x: Array, y: Array) -> Array:
        found = self.fused("vecdot", x, y)
        return self._plain.vecdot(x, y) if found is None else found


with_kernels = functools.cache(CuPy)
