"""Check a call's arguments and put them in the form that the solver takes."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from . import _backends, _memory, _options
from ._arrays import Array, device, from_host, full, namespace, take, to_host
from ._backends import Matrix, Points
from ._costs import Cost, Entries, Separable, spread_of
from ._feasibility import stranded_mass
from ._geometry import Grid, cost_arrays
from ._labels import check_labels, labelled
from ._layout import layout_of
from ._libraries import Rounding, as_float, gather, rounding_of, widest_float
from ._reading import place, read
from ._solver import Settings

_MASS_ROUNDING = 1e-5


def read_all(a: Any, b: Any, cost: Any, names: tuple[str, str]) -> dict[str, Array]:
    """The arrays of a call, by the names that ``wrt`` gives them. None is left out."""
    masses = {k: read(name, x) for k, name, x in zip("ab", names, (a, b)) if x is not None}
    return masses | {key: read(key, x) for key, x in cost_arrays(cost).items()}


def mass_slack(totals: np.ndarray, bins: int, rounding: Rounding) -> np.ndarray:
    """How far rounding may have moved the sums of histograms that were meant to be equal."""
    # The sum that a histogram was divided by is usually in float32 even for half precision. Its
    # error grows with the bins, because the errors of a running sum need not cancel.
    summing = min(bins * min(rounding.eps, 2.0**-23) / 64, 3e-3)
    return max(_MASS_ROUNDING, rounding.eps, summing) * totals + bins * rounding.least / 2


def refuse(name: str, array: Array, is_bad: Callable[[np.ndarray], Any], rule: str) -> NoReturn:
    """Name the first entry that breaks a rule."""
    values = to_host(array)
    index = np.unravel_index(np.argmax(is_bad(values)), values.shape)
    value = "NaN" if np.isnan(values[index]) else values[index]
    raise ValueError(f"{place(name, index)} is {value}, but {rule}.")


def require_finite(name: str, array: Array) -> None:
    xp = namespace(array)
    if not to_host(xp.all(xp.isfinite(array))):
        refuse(name, array, lambda values: ~np.isfinite(values), f"{name} must be finite")


def normalised(name: str, masses: Array, batch: tuple[int, ...]) -> tuple[Array, np.ndarray]:
    """Histograms as (items, bins) of mass 1, and on the host the masses that they had."""
    xp = namespace(masses)
    flat = xp.reshape(masses, (math.prod(batch), math.prod(masses.shape[len(batch) :])))
    sums = xp.sum(flat, axis=1)
    totals = to_host(xp.where(xp.min(flat, axis=1) >= 0, sums, math.nan)).astype(float)
    if totals.size and not (totals.min() > 0 and totals.max() < math.inf):
        require_finite(name, masses)
        if np.isnan(totals).any():
            refuse(name, masses, lambda values: values < 0, "masses cannot be negative")
        item = int(np.argmax((totals == 0) | (totals == math.inf)))
        raise ValueError(
            f"{place(name, np.unravel_index(item, batch))} sums to {totals[item]}, but a "
            "histogram's total mass must be positive and finite."
        )
    return flat / sums[:, None], totals.reshape(batch)


class Problem:
    """A checked batch of problems, on the backend that will solve them.

    With ``balanced`` false the rows' masses are still to be found, so nothing is checked on them.
    """

    def __init__(
        self,
        a: Any,
        b: Any,
        cost: Any,
        reg: Any,
        tol: Any = None,
        max_iter: Any = None,
        backend: str | None = None,
        names: tuple[str, str] = ("a", "b"),
        balanced: bool = True,
        rounding: Mapping[str, Rounding] = {},
    ) -> None:
        self.reg, self.geometry, self._names = _options.positive("reg", reg), cost, names
        self.given, labels = read_all(a, b, cost, names), dict(zip("ab", names))
        plain, self.home = gather({labels.get(key, key): x for key, x in self.given.items()})
        self.arrays = arrays = dict(zip(self.given, plain.values()))
        self.layout = layout_of(cost, self.given, names)
        self._rounding = {k: rounding.get(k) or rounding_of(arrays[k]) for k in "ab" if k in arrays}
        # Of the results, as they reach the caller.
        self.rounding = rounding.get("result") or Rounding(self.home.eps, self.home.least)
        default = _options.default_tol(self.home.eps < 1e-10)
        self.tol = default if tol is None else _options.positive("tol", tol)
        # No result is held to more digits than the dtype that it is returned in.
        self.least_error = min(self.home.eps, 2.0**-23) / 2
        limit = _options.count("max_iter", max_iter, _options.MAX_ITER)
        self.settings = Settings(max(self.tol, self.least_error), limit)
        self.backend = _backends.choose(backend, self.home.sample)
        xp = self.home.xp
        with self.scope():
            seed = xp.zeros((1,), dtype=xp.float32, device=device(self.home.sample))
            seed = self.backend.receive(seed)
            self.xp = namespace(seed)
            self.like = self.xp.astype(seed, widest_float(seed))
            self.masses, self.totals = zip(self._histograms("a"), self._histograms("b"))
            self._forbids = np.zeros(1, bool)
            self._cost_batch = self.layout.batches.get("cost", ())
            self.cost = self._read_cost()
            if not (self.reg > 1e-300 and self.cost.spread / self.reg < 1e300):
                self._refuse_overflow()
            if balanced and self.layout.items:
                self._check_balance()
                self._check_feasible()

    def _refuse_overflow(self) -> NoReturn:
        if "cost" in self.arrays and self.cost.spread > 1e150 > 1 / self.reg:
            rule = "that overflows when divided by reg. To forbid a pair, use inf"
            values = self.receive(self.arrays["cost"])
            refuse("cost", values, lambda x: np.where(np.isfinite(x), abs(x), 0), rule)
        raise ValueError(f"reg={self.reg} is so small that cost / reg overflows. Raise it.")

    def slack(self, key: str) -> np.ndarray:
        """The difference in total mass that is put down to the rounding of ``a`` or ``b``."""
        totals, bins = self.totals[key == "b"], self.masses[key == "b"].shape[1]
        return mass_slack(totals, bins, self._rounding.get(key, Rounding()))

    def beside(self, name: str, value: Any) -> Array:
        """Another argument, which must be of the same library. It keeps its labels."""
        if value is None:
            raise TypeError(f"{name} must be an array, got None.")
        array = read(name, value)
        plain = gather(
            {
                self._names[1] if not self._names[0] else "the solution": self.home.sample,
                name: array,
            }
        )[0][name]
        return array if isinstance(array, np.ndarray) else plain

    def align(self, name: str, array: Array, roles: list[str], labels: Any = None) -> None:
        """Check another argument's labels against those of the problem."""
        if mine := labelled({name: (array, roles)}):
            # Its axes' names say nothing of the side that it is on.
            mine = {
                name: {
                    role: x._replace(name=None) if role in ("rows", "columns") else x
                    for role, x in mine[name].items()
                }
            }
            for other, theirs in (self.layout.labels if labels is None else labels).items():
                check_labels(mine | {other: theirs})

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Around all work on this problem's arrays. Logs of empty bins are meant to be -inf."""
        with self.backend.scope(self.home.sample), np.errstate(all="ignore"):
            yield

    def receive(self, array: Array, widen: bool = True) -> Array:
        """One of the caller's arrays on the backend, as floats."""
        array = np.asarray(array) if isinstance(array, np.ndarray) else array
        if type(array) is not np.ndarray:
            array = self.backend.receive(as_float(array))
        elif type(self.like) is np.ndarray:
            array = as_float(array)
        else:
            array = self._upload(as_float(array))
        return self.xp.astype(array, self.like.dtype, copy=False) if widen else array

    def _upload(self, array: np.ndarray) -> Array:
        wide = array.dtype == np.float64
        array = np.require(array, requirements=["C", "W"])
        return self.xp.asarray(
            array, dtype=self.like.dtype if wide else None, device=device(self.like)
        )

    def _histograms(self, key: str) -> tuple[Array, np.ndarray]:
        if key not in self.arrays:
            size = self.layout.n if key == "a" else self.layout.m
            return full((1, size), 1 / size, self.like), np.ones(())
        name, masses = self._names[key == "b"], self.receive(self.arrays[key])
        batch, core = self.layout.batches[key], self.layout.cores[key]
        own = batch[:-1] if name == "A" else batch  # without the axis that `pairwise` added
        flat, totals = normalised(name, self.xp.reshape(masses, own + core), own)
        return flat, totals.reshape(batch)

    def _read_cost(self) -> Cost:
        if isinstance(self.geometry, Grid):
            return Separable(self.backend, self.geometry.shape, self.geometry.spacing, self.like)
        return self._read_matrix() if "cost" in self.arrays else self._read_points()

    def _read_matrix(self) -> Entries:
        given, (n, m), xp = self.arrays["cost"], self.layout.cores["cost"], self.xp
        advice = "Describe the cost as a PointCloud or a Grid, which need no matrix."
        what = f"Solving on a {n}×{m} cost matrix"
        _memory.require(8 * n * m, self.backend.free_bytes, what, advice)
        values = self.receive(given, widen=False)
        if self._cost_batch and isinstance(strides := getattr(values, "strides", None), tuple):
            # An axis that was broadcast by hand holds one matrix, and must not be copied.
            values = values[(*(slice(None if step else 1) for step in strides[:-2]), ...)]
            self._cost_batch = tuple(values.shape[:-2])
        flat = xp.reshape(values, (math.prod(self._cost_batch), n, m))
        if not flat.shape[0]:
            return Entries(self.backend, Matrix(flat, self.like), 0.0)
        lowest, highest, top = to_host(xp.stack(self.backend.extent(flat))).astype(float)
        if not lowest.min() > -math.inf:
            rule = "costs must be numbers, or +inf to forbid a pair"
            refuse("cost", values, lambda entries: ~(entries > -math.inf), rule)
        if lowest.max() == math.inf:
            raise ValueError("cost is +inf everywhere, so no plan avoids the forbidden pairs.")
        self._forbids = top == math.inf
        source = Matrix(flat, from_host(lowest, self.like))
        return Entries(self.backend, source, float((highest - lowest).max()))

    def _read_points(self) -> Entries:
        xp, clouds = self.xp, []
        for name in "xy":
            points, core = self.receive(self.arrays[name]), self.layout.cores[name]
            require_finite(name, points)
            flat = xp.reshape(
                points, (math.prod(self.layout.batches[name]), core[0], *(core[1:] or (1,)))
            )
            # Flattening the transpose lays each coordinate out contiguously.
            shape = flat.shape[0], flat.shape[2], flat.shape[1]
            clouds.append(xp.reshape(xp.reshape(flat.mT, (math.prod(shape),)), shape))
        source = Points(clouds[0], clouds[1], self.geometry.metric == "sqeuclidean")
        spread = spread_of(source) if self.layout.items else 0.0
        if spread == math.inf:
            raise ValueError("The distances from x to y overflow. Use a larger unit for both.")
        return Entries(self.backend, source, spread)

    def _check_balance(self) -> None:
        first, second = self.totals
        apart = abs(first - second) > np.maximum(self.slack("a"), self.slack("b"))
        if apart.any():
            index = np.unravel_index(np.argmax(apart), apart.shape)
            sums = [np.broadcast_to(total, apart.shape)[index] for total in self.totals]
            where = f" in {place('item ', index)} of the batch" if index else ""
            raise ValueError(
                f"{self._names[0]} sums to {sums[0]:.9g} but {self._names[1]} to {sums[1]:.9g}"
                f"{where}. They must have the same total mass: divide each by its sum."
            )

    def _check_feasible(self) -> None:
        if not self._forbids.any():
            return
        assert isinstance(self.cost, Entries)
        layout, masses = self.layout, [to_host(masses) for masses in self.masses]
        allowed, items = to_host(self.cost.source[0] < math.inf), np.arange(layout.items)
        axes = layout.batches["a"], layout.batches["b"], self._cost_batch
        for item, i, j, k in zip(items, *(layout.sources(own, items) for own in axes)):
            if not self._forbids[k]:
                continue
            stranded, rows = stranded_mass(allowed[k], masses[0][i], masses[1][j])
            if stranded > self.settings.tol / 4 + 1e-14:
                where = (
                    place(" in item ", np.unravel_index(item, layout.batch)) if layout.batch else ""
                )
                raise ValueError(
                    f"cost: no plan avoids the forbidden pairs{where}. The bins "
                    f"{np.array2string(rows, threshold=8)} of {self._names[0]} hold {stranded:.3g} "
                    f"of the total mass more than the bins of {self._names[1]} that they may "
                    "reach. Allow more pairs, or change the masses."
                )

    def rows_of(self, array: Array, own: tuple[int, ...], items: np.ndarray) -> Array:
        """One row per item, from an array whose batch axes ``own`` are flattened."""
        if self.layout.items == 1:
            return array
        return take(array, self.layout.sources(own, items))

    def cost_of(self, items: np.ndarray) -> Cost:
        layout = self.layout
        if layout.items == 1 or not isinstance(self.cost, Entries):
            return self.cost
        if "x" in layout.batches:
            return self.cost.take(*(layout.sources(layout.batches[name], items) for name in "xy"))
        return self.cost.take(layout.sources(self._cost_batch, items))

    def totals_of(self, items: np.ndarray) -> Array:
        """The items' total masses, which are those of ``a``."""
        sources = self.layout.sources(self.layout.batches["a"], items)
        return from_host(self.totals[0].reshape(-1)[sources], self.like)
