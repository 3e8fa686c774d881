"""Check every value of a call, before any work, and bring it to the device."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import namespace, to_host
from .._base.checks import positive, refuse, require_finite
from .._base.fetcher import Fetcher
from .._base.histograms import Histograms
from .._base.libraries import as_float, is_array
from .._base.types import COLUMNS, ROWS, Array, Pair, Side
from .._costs import Arrays, Cost, Costs, Kind, Operand, Use
from .._solver import Penalty
from ._call import Call, beside
from ._feasibility import require_feasible, require_movable
from ._layout import Layout
from ._masses import moved_mass, read_masses, require_balance, require_partner
from ._operands import MOVED, PRICES, REG, SOLUTION, STATES
from ._spec import Spec

_BOTH_FIXED = Pair(True, True)
_WIDEST_RATIO = 1e100  # between a price and reg


@dataclass(slots=True, kw_only=True)
class Inputs:
    """A call's checked arrays, but for its cost. Each still has its own batch axes."""

    spec: Spec
    device: ComputeDevice
    arrays: Arrays  # the caller's
    masses: Pair[Histograms]
    reg: float  # the least, if the items' differ
    regs: np.ndarray | None  # with their batch axes, if they do
    extras: Arrays  # such as `VALUES`: on the device, with their batch axes as one

    @property
    def layout(self) -> Layout:
        return self.spec.layout

    def use(self, masses: Pair[Histograms]) -> Use:
        """What a cost between these masses is loaded for."""
        reg, tol = self.spec.method.cost_accuracy(self.reg, self.spec.accuracy.tol)
        return Use(reg, tol, masses, Fetcher())


@dataclass(slots=True, kw_only=True)
class Batch(Inputs):
    """A call's checked transport problems."""

    kind: Kind
    costs: Costs
    prices: Pair[float] | None = None  # as the caller gave them
    penalty: Penalty | None = None  # if one of those is finite
    moved: np.ndarray | None = None  # the mass of a partial problem, with its batch axes
    is_symmetric: bool = False  # whether both sides are known to be the same

    @property
    def cost(self) -> Cost:
        return self.costs.cost


def _read_regs(given: Array) -> tuple[float, np.ndarray | None]:
    """The least reg, and all of them if they differ."""
    if "bool" in str(given.dtype):
        raise TypeError(f"reg must be real numbers, got dtype {given.dtype}.")
    regs = to_host(as_float(given)).astype(float)
    if not ((regs > 0) & (regs < math.inf)).all():
        rule = "reg must be positive and finite. It may be 0 only as one constant for all items"
        refuse("reg", regs, lambda x: ~((x > 0) & (x < math.inf)), rule)
    least = float(regs.min()) if regs.size else 1.0
    return least, regs if (regs != least).any() else None


def _read_prices(call: Call, prices: Pair[float], reg: float, regs: Array) -> Pair[float]:
    def price(key: Operand, number: float) -> float:
        if key not in call.arrays:
            return number
        first = float(to_host(as_float(call.arrays[key])).flat[0])  # `vmap` may have repeated it
        return positive("unbalanced", first, finite=False)

    prices = Pair(*map(price, PRICES, prices))
    greatest_reg = reg if regs is None else regs.max()
    for rho in prices:
        if rho < math.inf and not greatest_reg / _WIDEST_RATIO < rho < _WIDEST_RATIO * reg:
            raise ValueError(
                f"unbalanced={tuple(prices)} is too far from reg={reg}. To hold a side exactly, "
                "use inf."
            )
    return prices


def _read_extra(device: ComputeDevice, layout: Layout, key: Operand, array: Array) -> Array:
    if key in STATES:  # which another backend may have left in its own library
        received = device.backend.receive(array)
        is_at_home = is_array(received) and namespace(received) is device.xp
        array = device.receive(received if is_at_home else to_host(array))
    else:
        array = device.receive(array)
        require_finite(key.name, array)
    return device.xp.reshape(array, (math.prod(layout.batches[key]), *layout.cores[key]))


def _read_extras(device: ComputeDevice, layout: Layout, arrays: Arrays) -> Arrays:
    return {key: _read_extra(device, layout, key, x) for key, x in arrays.items() if key.depth}


def check(call: Call[Kind], needs_plan: bool = True) -> Batch:
    """Unless it ``needs_plan``, it is not checked that ``a`` can be moved onto ``b``."""
    spec, arrays, options = call.spec, call.arrays, call.options
    layout = spec.layout
    reg, regs = _read_regs(arrays[REG]) if options.reg is None else (options.reg, None)
    prices = options.prices and _read_prices(call, options.prices, reg, regs)
    is_fixed = prices.map(math.isinf) if prices else _BOTH_FIXED
    may_be_empty = is_fixed != _BOTH_FIXED or MOVED in arrays

    # A GPU is read once, for the checks of the masses and of the cost together.
    fetcher = Fetcher()
    masses = Pair(
        read_masses(call, layout.masses.rows, fetcher, may_be_empty),
        read_masses(call, layout.masses.columns, fetcher, may_be_empty),
    )
    cost_reg, cost_tol = spec.method.cost_accuracy(reg, spec.accuracy.tol)
    use = Use(cost_reg, cost_tol, masses, fetcher)
    costs = call.kind.load(call.device, arrays, layout.batches, use)
    if fetcher.pending:
        fetcher.now()
    spec.method.require_usable(reg, costs.cost)

    moved = moved_mass(spec, arrays[MOVED], masses) if MOVED in arrays else None
    if needs_plan and layout.items and SOLUTION not in arrays:
        _require_plan(spec, masses, costs, is_fixed, moved)
    penalty = None
    if prices and is_fixed != _BOTH_FIXED:
        has_no_mass = not (masses.rows.totals.all() and masses.columns.totals.all())
        penalty = Penalty(prices, forbids=costs.forbids is not None or has_no_mass)
    return Batch(
        spec=spec,
        device=call.device,
        arrays=arrays,
        masses=masses,
        reg=reg,
        regs=regs,
        extras=_read_extras(call.device, layout, arrays),
        kind=call.kind,
        costs=costs,
        prices=prices,
        penalty=penalty,
        moved=moved,
    )


def _require_plan(
    spec: Spec, masses: Pair[Histograms], costs: Costs, is_fixed: Pair[bool], moved: Array
) -> None:
    if moved is not None:
        if costs.forbids is not None:
            require_movable(spec, masses, costs, moved)
        return
    if all(is_fixed):
        require_balance(spec, masses)
    elif any(is_fixed):
        require_partner(spec, masses, ROWS if is_fixed.rows else COLUMNS)
    if costs.forbids is not None and any(is_fixed):
        require_feasible(spec, masses, costs, is_fixed)


def check_without_cost(call: Call) -> Inputs:
    """For a balanced operation whose costs are no `Kind`, and which checks those itself."""
    spec, layout, options = call.spec, call.spec.layout, call.options
    reg, regs = _read_regs(call.arrays[REG]) if options.reg is None else (options.reg, None)
    fetcher = Fetcher()
    masses = layout.masses.map(lambda key: read_masses(call, key, fetcher, may_be_empty=False))
    fetcher.now()
    if layout.items and SOLUTION not in call.arrays:
        require_balance(spec, masses)
    return Inputs(
        spec=spec,
        device=call.device,
        arrays=call.arrays,
        masses=masses,
        reg=reg,
        regs=regs,
        extras=_read_extras(call.device, layout, call.arrays),
    )


def with_extras(batch: Batch, extras: Arrays) -> Batch:
    """With more arrays that have a depth, and whose batch axes fit. Only those are checked."""
    arrays = {key: beside(batch.device.output, key, array) for key, array in extras.items()}
    batches, cores = dict(batch.layout.batches), dict(batch.layout.cores)
    for key, array in arrays.items():
        assert key.depth
        batches[key], cores[key] = (
            tuple(array.shape[: -key.depth]),
            tuple(array.shape[-key.depth :]),
        )
    layout = replace(batch.layout, batches=batches, cores=cores)
    return replace(
        batch,
        spec=replace(batch.spec, layout=layout),
        arrays={**batch.arrays, **arrays},
        extras={**batch.extras, **_read_extras(batch.device, layout, arrays)},
    )


def to_itself(batch: Batch, side: Side) -> Batch:
    """The problems from one side to itself, of which the divergence needs one for each item.

    They are laid out as the batch is, so an item has the same number in both.
    """
    if batch.prices and batch.prices.rows != batch.prices.columns:
        raise ValueError(
            f"The divergence takes one value of unbalanced, got {tuple(batch.prices)}."
        )
    masses = Pair(batch.masses.on(side), batch.masses.on(side))
    costs = batch.kind.to_itself(batch.costs, side, batch.use(masses))
    layout = replace(batch.layout, bins=Pair(*costs.cost.shape))
    return replace(
        batch,
        spec=replace(batch.spec, layout=layout),
        masses=masses,
        costs=costs,
        extras={},
        is_symmetric=True,
    )
