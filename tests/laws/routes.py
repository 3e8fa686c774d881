"""Thresholds that send a problem of a few bins down the routes that large ones take."""

import contextlib
from typing import NamedTuple

from bench.stress.routes import ROUTES as CLOUD_ROUTES
from otsharp._backends import forced

from .problems import CLOUDS


class Route(NamedTuple):
    thresholds: dict[str, float]  # fields of the policy
    backend: str | None = None
    memory: int | None = None  # of a cloud


# A few Gromov starts, whose number still depends on the size, in the place of 32.
_ALWAYS = {"spread_from": 0, "start_pairs": 80}
_STEPS = {"whole_up_to": 0, "projections_up_to": 0}
_LARGE = {
    **_STEPS,
    "chunk_entries": 0,
    "shared_kernel_from": 2,
    "shared_sums_from": 0,
    "narrow_from": 0,
    "check_on_kernel_from": 0,
    "coarse_grid_from": 0,
    "grid_blocks_from": 0,
    "direct_up_to": 0,
    "mesh_from": 0,
    "dense_simplex_up_to": 0,
    "simplex_bounds_up_to": 0,
    "recover_points_from": 0,
    "expand_from": 0,
    "stored_border_up_to": 0,
}
ROUTES = {
    "small": Route({}),
    "steps": Route(_STEPS),
    "array-api": Route({}, backend="array-api"),
    "large": Route(_LARGE),
    "nothing stored": Route(_LARGE, memory=0),
    **{
        name: Route({**_STEPS, "dense_simplex_up_to": 0, **route.thresholds}, memory=route.memory)
        for name, route in CLOUD_ROUTES.items()
    },
}


def routes_of(kind):
    if kind in CLOUDS:
        return [*ROUTES]
    return ["small", "steps", "array-api", "large"] + ["nothing stored"] * (kind == "function")


@contextlib.contextmanager
def on_route(name, problem):
    """Gives the problem as it must be posed for that route."""
    route = ROUTES[name]
    settings = {"backend": route.backend, **problem.settings}
    with forced(**_ALWAYS, **route.thresholds):
        yield problem.replace(memory=route.memory, settings=settings)
