"""A solution's *state*: one array, which a framework can save and trace, and a pickle can hold.

Its shape is (..., parts, width). Along the last axis it has

    the rows' potentials, then the columns'          n + m numbers
    if it is exact, each node's parent and flow      2 (n + m)
    the cost at mass 1, and the marginal error       2

The parts add up. A framework's state has two, so that float32 keeps nearly all of float64's digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import namespace, take, to_host
from .._base.types import Array, Pair, Shape
from .._inputs import Layout, Method


class Witness(NamedTuple):
    """What a solution had when it was found, on the host. It shows if the cost has changed."""

    cost: np.ndarray  # at mass 1
    error: np.ndarray
    noise: float = 0.0  # by which the plan may differ although the cost has not changed
    cost_error: float = 0.0  # by which the cost's entries may have been rounded since


@dataclass(slots=True)
class Start:
    """What an earlier solve leaves to a later one."""

    potentials: Pair[Array]
    basis: Array = None  # the parents and then the flows, if they are feasible for these masses
    witness: Witness | None = None  # if this is to be taken as the solution

    @classmethod
    def near(cls, state: Array, bins: Pair[int], same_masses: bool = False) -> "Start":
        """From the (items, width) state of a nearby problem."""
        n, m = bins
        potentials = Pair(state[:, :n], state[:, n : n + m])
        return cls(potentials, basis=state[:, n + m : -2] if same_masses else None)

    @classmethod
    def at(cls, state: Array, bins: Pair[int], noise: float, cost_error: float) -> "Start":
        """From the state of this very problem."""
        start = cls.near(state, bins, same_masses=True)
        cost, error = to_host(state[:, -2:]).T.astype(float)
        start.witness = Witness(cost, error, noise, cost_error)
        return start

    def take(self, items: np.ndarray) -> "Start":
        basis = None if self.basis is None else take(self.basis, items)
        return Start(self.potentials.map(lambda side: take(side, items)), basis)


def state_shape(layout: Layout, method: Method, parts: int = 2) -> Shape:
    return (*layout.batch, parts, method.state_vectors * sum(layout.solved_bins) + 2)


def in_two_parts(state: Array, is_double: bool) -> Array:
    """From (..., width): what the caller's dtype holds of it, and the rest."""
    xp = namespace(state)
    high = state if is_double else xp.astype(xp.astype(state, xp.float32), state.dtype)
    return xp.stack([high, xp.where(xp.isfinite(high), state - high, 0.0)], axis=-2)


def summed_parts(state: Array) -> Array:
    """The reverse, for any number of parts."""
    return state[..., 0, :] if state.shape[-2] == 1 else namespace(state).sum(state, axis=-2)
