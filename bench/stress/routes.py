"""Force each of a `PointCloud`'s routes on problems that are small enough to check."""

import contextlib
from typing import NamedTuple

from otsharp import _backends


class Route(NamedTuple):
    thresholds: dict[str, float]  # of the policy, which lead to it
    memory: int | None  # of the cloud
    shows: str  # in the stats, for a cloud under a Euclidean norm


# With a small `direct_up_to`, or a direct solve would leave the lists little to do.
_SORTED = {"sort_from": 0, "merge_from": 8, "lists_share": 1, "direct_up_to": 48}
_PRODUCTS = {"product_from": 0, "product_dimensions": 0}
_BANDS = {"tile_entries": 0, "piece_entries": 0}
ROUTES = {
    "differences": Route({"product_dimensions": 10**6}, None, "differences"),
    "streamed": Route({"tile_dimensions": 10**6, **_BANDS}, 0, "streamed kernel"),
    "product": Route(_PRODUCTS, None, "distance matrix"),
    "tiles": Route({**_PRODUCTS, **_BANDS, "tile_dimensions": 0}, 20_000, "recomputed pieces"),
    "lists": Route(_SORTED, None, "lists of near points"),
    "streamed lists": Route(_SORTED, 20_000, "streamed kernel"),
}


def forced(route: str | None, by_steps: bool = False) -> contextlib.AbstractContextManager:
    """Either leaves out the kernel for small problems, which would take nearly all of them."""
    thresholds = ROUTES[route].thresholds if route else {}
    return _backends.forced(
        spread_from=0, **thresholds, **({"whole_up_to": 0} if route or by_steps else {})
    )
