"""Check histograms, and scale each to mass 1."""

import math

import numpy as np

from .._base.arrays import full, greatest, least, namespace, ratio, to_host
from .._base.checks import refuse, require_finite
from .._base.fetcher import Fetcher
from .._base.histograms import MASS_ROUNDING, Histograms
from .._base.libraries import as_float
from .._base.reading import place
from .._base.types import Array, Pair, Shape, Side
from .._costs import Operand
from ._call import Call
from ._operands import STACKS
from ._spec import Spec

_UNDERFLOWS = 1e-30  # a share far under this may have, so it is no bound


def _refuse_bad(name: str, masses: Array, totals: np.ndarray, may_be_empty: bool) -> None:
    require_finite(name, masses)
    if (to_host(masses) < 0).any():
        refuse(name, masses, lambda values: values < 0, "masses cannot be negative")
    is_bad = totals == math.inf if may_be_empty else (totals == math.inf) | (totals == 0)
    if is_bad.any():
        index = np.unravel_index(np.argmax(is_bad), totals.shape)
        raise ValueError(
            f"{place(name, index)} sums to {totals[index]}, but a histogram's total mass must be "
            "positive and finite."
        )


def normalised(
    name: str,
    masses: Array,
    batch: Shape,
    fetcher: Fetcher | None = None,
    may_be_empty: bool = False,
) -> Histograms:
    """The shares are there at once. They are checked, and the rest set, when ``fetcher`` reads."""
    xp = namespace(masses)
    flat = xp.reshape(masses, (math.prod(batch), math.prod(masses.shape[len(batch) :])))
    sums = xp.sum(flat, axis=1)
    shares = ratio(flat, sums[:, None]) if may_be_empty else flat / sums[:, None]
    histograms = Histograms(shares, totals=np.empty(0), batch=batch)

    def check(totals: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> None:
        histograms.totals = totals
        if not totals.size:
            return
        if least(lows) >= 0 and 0 < least(totals) <= greatest(totals) < math.inf:
            lightest = least(lows / totals)
            histograms.lightest = lightest if lightest > _UNDERFLOWS else 0.0
            histograms.heaviest = greatest(highs / totals)
        else:
            _refuse_bad(name, masses, totals.reshape(batch), may_be_empty)

    summaries = [sums, xp.min(flat, axis=1), xp.max(flat, axis=1)]
    if fetcher is None:
        check(*Fetcher().now(summaries))
    else:
        fetcher.later(summaries, check)
    return histograms


def read_masses(call: Call, key: Operand, fetcher: Fetcher, may_be_empty: bool) -> Histograms:
    """As `normalised`. Masses that were not given are uniform."""
    device, layout = call.device, call.spec.layout
    if key not in call.arrays:
        size = math.prod(layout.cores[key])
        shares = full((1, size), 1 / size, device.like)
        return Histograms(shares, np.ones(1), batch=(), lightest=1 / size, heaviest=1 / size)

    batch = layout.batches[key]
    masses = device.receive(call.arrays[key])
    if device.backend.normalise and masses.size:
        flat = masses.reshape(math.prod(batch), -1)
        shares, totals, lightest, heaviest = device.backend.normalise(flat)
        if lightest > _UNDERFLOWS:
            return Histograms(shares, totals, batch, lightest, heaviest)
        if lightest >= 0 and least(flat) >= 0:
            return Histograms(shares, totals, batch, 0.0, heaviest)
        # Or else the steps below find out what is wrong.

    as_given = batch[:-1] if key == STACKS.rows else batch  # without the axis of `crossed`
    masses = device.xp.reshape(masses, as_given + layout.cores[key])
    histograms = normalised(key.name, masses, as_given, fetcher, may_be_empty)
    histograms.batch = batch
    return histograms


def _first_item(is_bad: np.ndarray) -> tuple[tuple[np.intp, ...], str]:
    """Its index, and the words that name it."""
    index = np.unravel_index(np.argmax(is_bad), is_bad.shape)
    return index, f" in {place('item ', index)} of the batch" if index else ""


def require_balance(spec: Spec, masses: Pair[Histograms]) -> None:
    a, b = masses
    totals = a.totals.tolist() + b.totals.tolist()
    if max(totals) <= (1 + MASS_ROUNDING) * min(totals):
        return
    slack = np.maximum(a.slack(spec.mass_rounding.rows), b.slack(spec.mass_rounding.columns))
    first, second = np.broadcast_arrays(a.batched_totals, b.batched_totals)
    differ = abs(first - second) > slack
    if differ.any():
        index, where = _first_item(differ)
        names = spec.layout.masses
        raise ValueError(
            f"{names.rows.name} sums to {first[index]:.9g} but {names.columns.name} to "
            f"{second[index]:.9g}{where}. They must have the same total mass: divide each by its "
            "sum, or give `unbalanced` a finite value."
        )


def moved_mass(spec: Spec, given: Array, masses: Pair[Histograms]) -> np.ndarray:
    """The checked ``mass``, on the host and with its batch axes."""
    moved = to_host(as_float(given)).astype(float)
    if not ((moved >= 0) & (moved < math.inf)).all():
        rule = "mass must be finite, and cannot be negative"
        refuse("mass", moved, lambda x: ~((x >= 0) & (x < math.inf)), rule)
    for key, side, rounding in zip(spec.layout.masses, masses, spec.mass_rounding):
        asked, totals = np.broadcast_arrays(moved, side.batched_totals)
        is_over = asked > totals + side.slack(rounding)
        if is_over.any():
            index, where = _first_item(is_over)
            raise ValueError(
                f"mass is {asked[index]:.9g}, but {key.name} sums to only {totals[index]:.9g}"
                f"{where}. It may be at most the lesser of the two total masses."
            )
    return moved


def require_partner(spec: Spec, masses: Pair[Histograms], fixed: Side) -> None:
    """The mass of a side whose marginal is ``fixed`` needs somewhere to go."""
    sender, receiver = masses.oriented(fixed)
    is_alone = (sender.batched_totals > 0) & (receiver.batched_totals == 0)
    if is_alone.any():
        first, second = spec.layout.masses.oriented(fixed)
        raise ValueError(
            f"{second.name} sums to 0{_first_item(is_alone)[1]}, so the mass of {first.name}, "
            "which is held exactly, has nowhere to go. Give `unbalanced` a finite value on both "
            "sides."
        )
