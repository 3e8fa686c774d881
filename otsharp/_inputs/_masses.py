"""Check histograms, and scale each to mass 1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import full, greatest, least, namespace, ratio, to_host
from .._base.checks import refuse, require_finite
from .._base.fetcher import Fetcher
from .._base.libraries import Rounding, as_float, rounding_of
from .._base.reading import place
from .._base.types import Array, Pair, Shape, Side
from .._costs import Operand
from ._arguments import STACKS, Arguments
from ._layout import Layout

_MASS_ROUNDING = 1e-5
_UNDERFLOWS = 1e-30  # a share far under this may have, so it is no bound


class MassRange(NamedTuple):
    """On all of a side's shares, but for rounding. They save a GPU many waits."""

    lightest: float = 0.0
    heaviest: float = 1.0


class Histograms(NamedTuple):
    """One side's masses."""

    shares: Array  # (count, bins), each row of mass 1
    totals: np.ndarray  # the masses that they had, on the host and with their batch axes
    rounding: Rounding = Rounding()
    mass_range: MassRange = MassRange()

    @property
    def slack(self) -> np.ndarray:
        """How far rounding may have moved the sums of histograms that were meant to be equal."""
        eps, spacing = self.rounding
        bins = self.shares.shape[1]
        # The sum that a histogram was divided by is usually in float32 even for half precision.
        # Its error grows with the bins, because the errors of a running sum need not cancel.
        summing = min(bins * min(eps, 2.0**-23) / 64, 3e-3)
        return max(_MASS_ROUNDING, eps, summing) * self.totals + bins * spacing / 2

    def weighed(self, device: ComputeDevice) -> "Weighed":
        shape = *self.totals.shape, self.shares.shape[1]
        return Weighed(device.xp.reshape(self.shares, shape), lambda: self)


class Weighed(NamedTuple):
    """Masses that are on their way to being checked."""

    shares: Array  # with their batch axes
    checked: Callable[[], Histograms]


def _refuse_bad(name: str, masses: Array, totals: np.ndarray, may_be_empty: bool) -> None:
    require_finite(name, masses)
    if (to_host(masses) < 0).any():
        refuse(name, masses, lambda values: values < 0, "masses cannot be negative")
    if (bad := (totals == math.inf) | ((totals == 0) & (not may_be_empty))).any():
        index = np.unravel_index(np.argmax(bad), totals.shape)
        raise ValueError(
            f"{place(name, index)} sums to {totals[index]}, but a histogram's total mass must be "
            "positive and finite."
        )


def _weighed(
    name: str,
    masses: Array,
    batch: Shape,
    fetcher: Fetcher,
    rounding: Rounding,
    may_be_empty: bool = False,
) -> Weighed:
    xp = namespace(masses)
    flat = xp.reshape(masses, (math.prod(batch), math.prod(masses.shape[len(batch) :])))
    sums = xp.sum(flat, axis=1)
    shares = ratio(flat, sums[:, None]) if may_be_empty else flat / sums[:, None]

    def checked(totals: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> Histograms:
        if not totals.size:
            return Histograms(shares, totals.reshape(batch), rounding)
        if not (least(lows) >= 0 and 0 < least(totals) <= greatest(totals) < math.inf):
            _refuse_bad(name, masses, totals.reshape(batch), may_be_empty)
            return Histograms(shares, totals.reshape(batch), rounding)
        lightest = least(lows / totals)
        mass_range = MassRange(lightest * (lightest > _UNDERFLOWS), greatest(highs / totals))
        return Histograms(shares, totals.reshape(batch), rounding, mass_range)

    found = fetcher.later([sums, xp.min(flat, axis=1), xp.max(flat, axis=1)], checked)
    return Weighed(xp.reshape(shares, (*batch, flat.shape[1])), found)


def normalised(name: str, masses: Array, batch: Shape) -> Array:
    """Histograms as (items, bins), each of mass 1."""
    return _weighed(name, masses, batch, Fetcher(), Rounding()).checked().shares


def read_masses(
    side: Side,
    device: ComputeDevice,
    arguments: Arguments,
    layout: Layout,
    fetcher: Fetcher,
    may_be_empty: bool,
) -> Weighed:
    key = layout.masses.on(side)
    if (given := arguments.arrays.get(key)) is None:
        size = layout.bins.on(side)
        shares = full((1, size), 1 / size, device.like)
        mass_range = MassRange(1 / size, 1 / size)
        return Histograms(shares, np.ones(()), mass_range=mass_range).weighed(device)
    batch = layout.batches[key]
    masses = device.receive(given)
    rounding = arguments.rounding.get(key) or rounding_of(given)
    if device.backend.normalise and masses.size:
        flat = masses.reshape(math.prod(batch), -1)
        shares, totals, lightest, heaviest = device.backend.normalise(flat)
        if lightest > _UNDERFLOWS or (lightest >= 0 and least(flat) >= 0):  # or else, see why not
            mass_range = MassRange(lightest * (lightest > _UNDERFLOWS), heaviest)
            checked = Histograms(shares, totals.reshape(batch), rounding, mass_range)
            return Weighed(shares.reshape(*batch, -1), lambda: checked)
    own = batch[:-1] if key == STACKS.rows else batch  # without the axis that `crossed` added
    masses = device.xp.reshape(masses, own + layout.cores[key])
    found = _weighed(key.name, masses, own, fetcher, rounding, may_be_empty)
    if own == batch:
        return found
    return Weighed(
        found.shares[..., None, :],
        lambda: found.checked()._replace(totals=found.checked().totals.reshape(batch)),
    )


def require_balance(names: Pair[Operand], masses: Pair[Histograms]) -> None:
    first, second = masses
    lowest = min(least(first.totals), least(second.totals))
    if max(greatest(first.totals), greatest(second.totals)) <= (1 + _MASS_ROUNDING) * lowest:
        return
    apart = abs(first.totals - second.totals) > np.maximum(first.slack, second.slack)
    if apart.any():
        index = np.unravel_index(np.argmax(apart), apart.shape)
        sums = [np.broadcast_to(side.totals, apart.shape)[index] for side in masses]
        where = f" in {place('item ', index)} of the batch" if index else ""
        raise ValueError(
            f"{names.rows.name} sums to {sums[0]:.9g} but {names.columns.name} to {sums[1]:.9g}"
            f"{where}. They must have the same total mass: divide each by its sum, or give "
            "`unbalanced` a finite value."
        )


def moved_mass(given: Array, names: Pair[Operand], masses: Pair[Histograms]) -> np.ndarray:
    """The checked ``mass``, on the host."""
    moved = to_host(as_float(given)).astype(float)
    if not ((moved >= 0) & (moved < math.inf)).all():
        rule = "mass must be finite, and cannot be negative"
        refuse("mass", moved, lambda x: ~((x >= 0) & (x < math.inf)), rule)
    for name, side in zip(names, masses):
        if (over := moved > side.totals + side.slack).any():
            index = np.unravel_index(np.argmax(over), over.shape)
            asked, total = (np.broadcast_to(x, over.shape)[index] for x in (moved, side.totals))
            where = f" in {place('item ', index)} of the batch" if index else ""
            raise ValueError(
                f"mass is {asked:.9g}, but {name.name} sums to only {total:.9g}{where}. It may be "
                "at most the lesser of the two total masses."
            )
    return moved


def require_partner(names: Pair[Operand], masses: Pair[Histograms], held: Side) -> None:
    """The mass of a side that is held exactly needs somewhere to go."""
    own, other = masses.oriented(held)
    if (alone := (own.totals > 0) & (other.totals == 0)).any():
        first, second = (key.name for key in names.oriented(held))
        index = np.unravel_index(np.argmax(alone), alone.shape)
        where = f" in {place('item ', index)} of the batch" if index else ""
        raise ValueError(
            f"{second} sums to 0{where}, so the mass of {first}, which is held exactly, has "
            "nowhere to go. Give `unbalanced` a finite value on both sides."
        )
