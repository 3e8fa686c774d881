"""Force each of a `PointCloud`'s routes on problems that are small enough to check."""

import contextlib
from collections.abc import Iterator
from unittest import mock

from otsharp._costs._cloud import _cuts, _piecewise

_SORTED = {(_piecewise, "_LARGE"): 0, (_piecewise, "_FEWEST"): 8, (_cuts, "_SPARSE"): 1}
_PRODUCTS = {(_piecewise, "_SMALL"): 0, (_piecewise, "_KEPT_FROM"): 0}
_BANDS = {(_cuts, "_TILE"): 0, (_cuts, "_PIECE"): 0}
# For each route: the thresholds that lead to it, and the cloud's memory.
ROUTES = {
    "differences": ({(_piecewise, "_KEPT_FROM"): 10**6}, None),
    "streamed": ({(_cuts, "_BY_DIFFERENCES"): 10**6, **_BANDS}, 0),
    "product": (_PRODUCTS, None),
    "tiles": ({**_PRODUCTS, **_BANDS, (_cuts, "_BY_DIFFERENCES"): 0}, 20_000),
    "sampled": (
        {(_piecewise, "_LARGE"): 0, (_piecewise, "_LOW"): 0, (_piecewise, "_SAMPLED_FROM"): 16},
        0,
    ),
    "lists": (_SORTED, None),
    "streamed lists": (_SORTED, 20_000),
}


def by_steps(wanted: bool) -> contextlib.AbstractContextManager:
    """Without the kernel for small problems, which would take nearly all of them."""
    return mock.patch("otsharp._costs._entries.WHOLE", 0) if wanted else contextlib.nullcontext()


@contextlib.contextmanager
def forced(route: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for (module, name), value in ROUTES[route][0].items() if route else ():
            stack.enter_context(mock.patch.object(module, name, value))
        stack.enter_context(by_steps(route is not None))
        if route and "lists" in route:  # or a direct solve would leave the lists little to do
            stack.enter_context(mock.patch("otsharp._solver._schur._DIRECT_SIDE", 48))
        yield
