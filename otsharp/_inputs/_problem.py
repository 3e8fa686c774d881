"""A checked batch of problems, at the device that will solve them."""

import math
import sys
from typing import NamedTuple

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import to_host
from .._base.checks import positive, refuse, require_finite
from .._base.fetcher import Fetcher
from .._base.libraries import Rounding, as_float, rounding_of
from .._base.output import OutputDevice, gather
from .._base.reading import read
from .._base.types import COLUMNS, ROWS, Array, ArrayLike, Pair, Side, Unchecked
from .._costs import COST, Arrays, Cost, Loaded, Operand, Use, table_of
from .._solver import Penalty, Settings, stop_share_for
from ._arguments import MAX_ITER, MOVED, PRICES, REG, STATE, Arguments, Options
from ._feasibility import require_feasible
from ._layout import Layout, layout_of
from ._masses import Histograms, Weighed, moved_mass, read_masses, require_balance, require_partner
from ._spread import can_spread, spread

_USUAL = {"f", "d"}  # NumPy arrays that are all of one of these dtypes need no sorting out
_EXACT_USE = 1.0, 1e-12  # a reg and a tol that rule out all of a cost's shortcuts
_HELD = Pair(True, True)


class Problem(NamedTuple):
    device: ComputeDevice
    arrays: Arrays  # the caller's, detached and without labels
    layout: Layout
    masses: Pair[Histograms]
    costs: Loaded
    reg: float  # the least, if the items' differ
    tol: float
    least_error: float  # no result is held to more digits than the dtype that it is returned in
    settings: Settings
    rounding: Rounding  # of the results, as they reach the caller
    rho: Pair[float] | None  # as the caller gave it: (inf, inf) is not None
    extras: Arrays  # the operands with a depth, on the device, with their batch axes as one
    symmetric: bool = False  # whether both sides are known to be the same
    in_logs: bool = False  # whether the result depends on even the lightest bins' potentials
    regs: np.ndarray | None = None  # with their batch axes, if the items' differ
    moved: np.ndarray | None = None  # the mass of a partial problem, with its batch axes
    together: int = 0  # if so many items in a row must be one chunk
    has_border: bool = False  # whether this is the balanced problem that stands for a partial one

    def reg_of(self, items: np.ndarray) -> np.ndarray:
        assert self.regs is not None
        return self.regs.ravel()[self.layout.sources(self.regs.shape, items)]

    @property
    def penalty(self) -> Penalty | None:
        if self.rho is None or min(self.rho) == math.inf:
            return None
        lacking = not all(side.totals.all() for side in self.masses)
        return Penalty(self.rho, self.costs.forbids is not None or lacking)

    def use(self, masses: Pair[Histograms]) -> Use:
        return _use(masses.map(lambda x: x.weighed(self.device)), self.reg, self.tol, Fetcher())

    @property
    def cost(self) -> Cost:
        return self.costs.cost

    def beside(self, name: str, value: ArrayLike) -> Array:
        """Another argument, which must be of the same library. It keeps its labels."""
        if value is None:
            raise TypeError(f"{name} must be an array, got None.")
        owner = self.layout.masses.columns.name
        array = read(name, value)
        plain = gather({owner: self.device.output.sample, name: array})[0][name]
        return array if isinstance(array, np.ndarray) else plain


def _use(masses: Pair[Weighed], reg: float, tol: float, fetcher: Fetcher) -> Use:
    shares = Pair(masses.rows.shares, masses.columns.shares)
    reg, tol = (reg, tol) if reg else _EXACT_USE
    return Use(
        reg, tol, shares, lambda side: masses.on(side).checked().mass_range.lightest, fetcher
    )


def _gathered(given: Arrays) -> tuple[Arrays, OutputDevice]:
    """The operands with a depth decide the results' library only if nothing else does."""
    forms = {
        type(x) is np.ndarray and key.depth is None and x.dtype.char for key, x in given.items()
    }
    if len(forms) == 1 and forms <= _USUAL:
        sample = next(iter(given.values()))
        return given, OutputDevice(sample, sample.dtype, rounding_of(sample))
    main = {key: array for key, array in given.items() if key.depth is None}
    if all(isinstance(array, np.ndarray) for array in main.values()):
        main |= {
            key: x for key, x in given.items() if key != STATE and not isinstance(x, np.ndarray)
        }
    plain, output = gather({key.name: array for key, array in main.items()})
    arrays = dict(zip(main, plain.values()))
    for key in given.keys() - main.keys():
        owner = {} if key == STATE else {"the solution": output.sample}
        arrays[key] = gather({**owner, key.name: given[key]})[0][key.name]
    return arrays, output


def _extra(device: ComputeDevice, key: Operand, array: Array, layout: Layout) -> Array:
    array = device.receive(array)
    if key != STATE:
        require_finite(key.name, array)
    return device.xp.reshape(array, (math.prod(layout.batches[key]), *layout.cores[key]))


def _regs(given: Unchecked) -> tuple[float, np.ndarray | None]:
    """The least reg, and all of them if they differ."""
    if "bool" in str(given.dtype):
        raise TypeError(f"reg must be real numbers, got dtype {given.dtype}.")
    regs = to_host(as_float(given)).astype(float)
    if not ((regs > 0) & (regs < math.inf)).all():
        rule = "reg must be positive and finite. It may be 0 only as one constant for all items"
        refuse("reg", regs, lambda x: ~((x > 0) & (x < math.inf)), rule)
    least = float(regs.min()) if regs.size else 1.0
    return least, regs if (regs != least).any() else None


def _price(given: Array, otherwise: float) -> float:
    """``vmap`` may have repeated it."""
    if given is None:
        return otherwise
    return positive("unbalanced", float(to_host(as_float(given)).flat[0]), finite=False)


def check(arguments: Arguments, options: Options, has_plan: bool = True) -> Problem:
    """Check everything. Without ``has_plan``, not that the masses can be moved onto each other."""
    options = options.checked()
    if "dask" in sys.modules and can_spread(arguments):
        arguments, options = spread(arguments, options)
    arrays, output = _gathered(arguments.arrays)
    layout = layout_of(arguments)
    arguments = arguments if arrays is arguments.arrays else arguments._replace(arrays=arrays)
    rounding = arguments.result_rounding or output.rounding
    tol = options.tol_for(rounding)
    least_error = min(output.rounding.eps, 2.0**-23) / 2
    max_iter = options.max_iter or MAX_ITER
    settings = Settings(max(tol, least_error), max_iter, stop_share=stop_share_for(tol))
    device = ComputeDevice(options.backend, output, options.note)
    reg, regs = _regs(arrays[REG]) if options.reg is None else (options.reg, None)
    most = reg if regs is None else regs.max()
    rho = options.unbalanced and Pair(*map(_price, map(arrays.get, PRICES), options.unbalanced))
    if rho and not all(x / most > 1e-100 and (x < 1e100 * reg or x == math.inf) for x in rho):
        raise ValueError(
            f"unbalanced={tuple(rho)} is too far from reg={reg}. To hold a side exactly, use inf."
        )
    with device.scope(layout.entries):
        fetcher = Fetcher()
        held = rho.map(math.isinf) if rho else _HELD
        reading = device, arguments, layout, fetcher, not all(held) or MOVED in arrays
        weighed = Pair(read_masses(ROWS, *reading), read_masses(COLUMNS, *reading))
        costs = layout.kind.load(device, arrays, layout.batches, _use(weighed, reg, tol, fetcher))
        masses = Pair(weighed.rows.checked(), weighed.columns.checked())
        reg *= (costs.cost.range or 1.0) if options.relative else 1.0
        if reg and not (reg > 1e-300 and costs.cost.range / reg < 1e300):
            raise ValueError(f"reg={reg} is so small that cost / reg overflows. Raise it.")
        moved = moved_mass(arrays[MOVED], layout.masses, masses) if MOVED in arrays else None
        if has_plan and layout.items and moved is None:
            if all(held):
                require_balance(layout.masses, masses)
            elif any(held):
                require_partner(layout.masses, masses, ROWS if held.rows else COLUMNS)
            require_feasible(layout, masses, costs, settings.tol, held)
        extras = {key: _extra(device, key, x, layout) for key, x in arrays.items() if key.depth}
    limits = reg, tol, least_error, settings
    posed = device, arrays, layout, masses, costs
    return Problem(*posed, *limits, rounding, rho, extras, regs=regs, moved=moved)


def debiasing_problem(problem: Problem, side: Side) -> Problem:
    """From one side to itself, with only the batch axes that this takes."""
    if problem.rho and problem.rho.rows != problem.rho.columns:
        raise ValueError(f"The divergence takes one value of unbalanced, got {tuple(problem.rho)}.")
    masses = Pair(*[problem.masses.on(side)] * 2)
    with problem.device.scope():
        costs = problem.layout.kind.debiasing(problem.costs, side, problem.use(masses))
    regs = () if problem.regs is None else problem.regs.shape
    batch = np.broadcast_shapes(masses.rows.totals.shape, regs, *costs.batches)
    layout = problem.layout._replace(
        batch=batch, items=math.prod(batch), bins=Pair(*costs.cost.shape)
    )
    layout = layout._replace(cores={COST: table_of(costs.cost).shape})
    return problem._replace(layout=layout, masses=masses, costs=costs, symmetric=True)
