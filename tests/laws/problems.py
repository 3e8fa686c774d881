"""A problem as plain arrays whose axes are named, so that one change serves every operation."""

import dataclasses
from dataclasses import dataclass, field

import array_api_compat as compat
import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

import otsharp

ROWS, COLUMNS = "rows", "columns"
TABLES = ("matrix", "sparse")
GRIDS = ("grid", "cityblock grid")
CLOUDS = ("sqeuclidean", "euclidean", "cosine", "cityblock", "line")
KINDS = (*TABLES, *GRIDS, *CLOUDS, "function")
# Under these, several exact plans have the same cost.
TIED = (*GRIDS, "cityblock")

VARIANTS = ("entropic", "exact", "partial", "exact partial", "unbalanced", "one side held")

# What each array's axes run over. None is an axis of coordinates, or of several histograms.
AXES = {
    "a": (ROWS,),
    "b": (COLUMNS,),
    "A": (None, ROWS),
    "B": (None, COLUMNS),
    "cost": (ROWS, COLUMNS),
    "x": (ROWS, None),
    "y": (COLUMNS, None),
    "within_x": (ROWS, ROWS),
    "within_y": (COLUMNS, COLUMNS),
    "row_values": (ROWS, None),
    "column_values": (COLUMNS, None),
    "direction": (ROWS,),
    "new_x": (None, None),
    "projections": (None, None),
    "weights": (None,),
    "reg": (),
    "mass": (),
    "price": (),
}
MASSES = ("a", "b", "A", "B")
COSTS = ("cost", "within_x", "within_y")
POINTS = ("x", "y", "new_x")
MIRRORS = {"a": "b", "A": "B", "x": "y", "within_x": "within_y", "row_values": "column_values"}
MIRRORS |= {second: first for first, second in MIRRORS.items()}

REG = 0.25
PRICE = 0.75


def metric_function(x, y):
    """A distance that otsharp does not know, in any array library."""
    gaps = x[..., :, None, :] - y[..., None, :, :]
    squares = compat.array_namespace(gaps).sum(gaps * gaps, axis=-1)
    return (squares + 0.25) ** 0.5


def sparse_like(matrix, allowed):
    """The allowed entries, in the sparse class of the matrix's own library."""
    rows, columns = np.nonzero(allowed)
    if compat.is_torch_array(matrix):
        import torch

        places = torch.tensor(np.stack([rows, columns]))
        return torch.sparse_coo_tensor(
            places, matrix[rows, columns], allowed.shape, check_invariants=False
        )
    if compat.is_jax_array(matrix):
        import jax
        from jax.experimental.sparse import BCOO

        with jax.ensure_compile_time_eval():
            places = jax.numpy.asarray(np.stack([rows, columns], axis=1))
        return BCOO((matrix[rows, columns], places), shape=allowed.shape)
    if compat.is_cupy_array(matrix):
        from cupyx.scipy.sparse import coo_matrix

        with matrix.device:
            ends = tuple(compat.array_namespace(matrix).asarray(x) for x in (rows, columns))
            return coo_matrix((matrix[ends], ends), shape=allowed.shape)
    return scipy.sparse.coo_array((matrix[rows, columns], (rows, columns)), allowed.shape)


@dataclass(frozen=True)
class Problem:
    """Its arrays, and its numbers such as reg, can be read as attributes."""

    kind: str
    variant: str
    arrays: dict
    one_space: bool = False  # whether both sides have the same bins, and the cost is symmetric
    ticks: np.ndarray | None = None  # of a grid's first axis
    allowed: np.ndarray | None = None  # the pairs that a sparse cost lists
    second_axis: tuple = (0.0, 0.5)  # so that each tick of the first is two bins
    memory: int | None = None
    metric: object = metric_function
    settings: dict = field(default_factory=dict)  # tol and backend

    def __getattr__(self, name):
        try:
            return vars(self)["arrays"][name]
        except KeyError:
            raise AttributeError(name) from None

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def having(self, **arrays):
        return self.replace(arrays={**self.arrays, **arrays})

    def only(self, names):
        return self.replace(arrays={k: x for k, x in self.arrays.items() if k in names})

    def converted(self, convert):
        """With each NumPy array in another library or dtype."""
        given = self.arrays.items()
        return self.having(**{k: convert(x) for k, x in given if isinstance(x, np.ndarray)})

    @property
    def exact(self):
        return self.variant.startswith("exact")

    @property
    def balanced(self):
        return self.variant in ("entropic", "exact")

    @property
    def reg(self):
        return 0.0 if self.exact else self.arrays["reg"]

    @property
    def prices(self):
        if "price" not in self.arrays:
            return None
        if self.variant == "unbalanced":
            return self.price, self.price
        return (np.inf, self.price) if self.variant == "one side held" else (self.price, np.inf)

    @property
    def options(self):
        """The keywords of `otsharp.solve`."""
        return {"unbalanced": self.prices, "mass": self.arrays.get("mass"), **self.settings}

    @property
    def sizes(self):
        given = ((AXES[name], x) for name, x in self.arrays.items() if AXES[name])
        found = {side: x.shape[k - len(axes)] for axes, x in given for k, side in enumerate(axes)}
        if self.one_space:
            found[ROWS] = found[COLUMNS] = found.get(ROWS) or found[COLUMNS]
        return found

    def between(self, x, y):
        names = {"line": "sqeuclidean", "function": self.metric}
        return otsharp.PointCloud(x, y, names.get(self.kind, self.kind), self.memory)

    @property
    def described(self):
        """The cost, as a user would pass it."""
        if self.kind in GRIDS:
            metric = "cityblock" if "cityblock" in self.kind else "sqeuclidean"
            return otsharp.Grid.from_axes([self.ticks, self.second_axis], metric)
        if self.kind == "sparse":
            return otsharp.Sparse(sparse_like(self.cost, self.allowed))
        return self.cost if self.kind == "matrix" else self.between(self.x, self.y)

    @property
    def within(self):
        """The costs within each side."""
        if self.kind in ("matrix", *GRIDS):
            return self.within_x if self.kind == "matrix" else self.described, self.within_y
        if self.kind == "sparse":
            return self.described, self.within_y
        return self.between(self.x, self.x), self.between(self.y, self.y)


def nodes_of(grid):
    return np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(grid.size, -1)


def dense(cost):
    """Any cost in NumPy as a matrix, by SciPy."""
    if isinstance(cost, otsharp.Grid):
        return cdist(nodes_of(cost), nodes_of(cost), cost.metric)
    if isinstance(cost, otsharp.Sparse):
        matrix = np.full(cost.shape, np.inf)
        matrix[cost.matrix.coords] = cost.matrix.data
        return matrix
    if not isinstance(cost, otsharp.PointCloud):
        return cost
    if callable(cost.metric):
        return cost.metric(cost.x, cost.y)
    return cdist(cost.x, cost.y, cost.metric)


def _masses(rng, count, size, whole, empty):
    """Histograms of one total. Whole ones, over a power of two, are exact in bfloat16."""
    live = np.ones((count, size), bool)
    if empty:
        live[np.arange(count), rng.integers(size, size=count)] = False
    weights = rng.uniform(0.5, 1, live.shape) * live
    weights /= weights.sum(axis=1, keepdims=True)
    if whole:
        return (live + rng.multinomial(128 - live.sum(axis=1), weights)) / 64
    return 2 * weights


def _allowed(rng, n, m):
    """With few enough pairs forbidden that any two of `_masses` have a plan."""
    allowed = np.ones((n, m), bool)
    if min(n, m) >= 4:
        i, j = rng.choice(min(n, m), 2, replace=False)
        allowed[i, j] = allowed[j, i] = False
    return allowed


def drawn(rng, kind, variant, n, m, symmetric=False, coarse=False, empty=False):
    """With every array that any operation reads. A ``coarse`` one's numbers are exact in bfloat16.

    ``symmetric`` makes a matrix so, and ``empty`` gives each histogram an empty bin.
    """

    def uniform(*shape):
        return rng.integers(1, 129, shape) / 128 if coarse else rng.random(shape)

    def points(count):
        """Around the origin, so that their directions differ, and on a line not too near."""
        if kind == "line":
            shifts = np.round(uniform(count, 1) * 8) / 16 if coarse else uniform(count, 1) / 2
            return (rng.permutation(count)[:, None] + shifts) / 4
        return uniform(count, 3) - 0.50390625

    def near_distances(size):
        points = uniform(size, 2) * 7 / 8
        points = np.round(8 * points) / 8 if coarse else points
        noise = np.ceil(uniform(size, size) * 8) / 128 if coarse else uniform(size, size) / 16
        return cdist(points, points, "sqeuclidean") + noise

    one_space = kind in GRIDS or (symmetric and kind in TABLES)
    ticks = None
    if kind in GRIDS:
        ticks = np.cumsum(0.25 + uniform(n // 2) / 2)
        n = 2 * len(ticks)
    m = n if one_space else m
    dimension = 1 if kind == "line" else 3
    first, second = (_masses(rng, 3, size, coarse, empty) for size in (n, m))
    cost, within_x, within_y = uniform(n, m), near_distances(n), near_distances(m)
    cost = near_distances(n) if one_space else cost
    direction = np.zeros(n)
    direction[np.argsort(first[0])[-2:]] = 0.5, -0.5
    arrays = {
        "a": first[0],
        "b": second[0],
        "A": first[1:],
        "B": second[1:],
        "cost": np.maximum(cost, cost.T) if one_space else cost,
        "x": points(n),
        "y": points(m),
        "within_x": within_x,
        "within_y": np.maximum(within_y, within_y.T),
        "row_values": uniform(n, 2),
        "column_values": uniform(m, 2),
        "direction": direction,
        "new_x": points(3)[:, :2] + 0.5 if kind in GRIDS else points(3),
        "projections": uniform(4, dimension) - 0.50390625,
        "weights": np.array([0.375, 0.625]),
    }
    if not variant.startswith("exact"):
        arrays["reg"] = REG
    if "partial" in variant:
        # The second leaves so little behind that half precision could take it for rounding.
        arrays["mass"] = float(rng.choice([1.25, 2 - 1 / 128]))
    if variant in ("unbalanced", "one side held"):
        arrays["price"] = PRICE
    if variant not in ("entropic", "exact"):
        arrays["b"], arrays["B"] = 2 * arrays["b"], 2 * arrays["B"]
    allowed = _allowed(rng, n, m) if kind == "sparse" else None
    return Problem(kind, variant, arrays, one_space, ticks, allowed)


def reindexed(array, axes, places, fill):
    """Each named axis read at its ``places``, with ``fill`` where a place is -1."""
    for axis, side in enumerate(axes, -len(axes)):
        if side in places:
            new = np.reshape(places[side] < 0, (-1,) + (1,) * (-1 - axis))
            array = np.where(new, fill, np.take(array, places[side], axis))
    return array


def on_bins(problem, places, filler=0.0):
    """The problem whose bins are the old ones at these places. A place of -1 is a new, empty bin.

    All its other numbers are ``filler``. On a grid, the two bins of one tick stay together.
    """
    arrays = {
        name: reindexed(x, AXES[name], places, 0.0 if name in (*MASSES, "direction") else filler)
        for name, x in problem.arrays.items()
    }
    problem = problem.replace(arrays=arrays)
    if problem.kind in GRIDS:
        ticks = reindexed(problem.ticks, [ROWS], {ROWS: places[ROWS][::2] // 2}, filler)
        return problem.replace(ticks=ticks)
    if problem.kind == "sparse":
        return problem.replace(allowed=reindexed(problem.allowed, AXES["cost"], places, True))
    return problem


def for_each_side(problem, choose):
    """Places for `on_bins`, from a function that gives them for so many bins, or a grid's ticks."""
    sizes = problem.sizes
    if problem.kind in GRIDS:
        ticks = np.array(choose(len(problem.ticks)))[:, None]
        rows = np.where(ticks < 0, -1, 2 * ticks + [0, 1]).ravel()
    else:
        rows = np.array(choose(sizes[ROWS]))
    return {ROWS: rows, COLUMNS: rows if problem.one_space else np.array(choose(sizes[COLUMNS]))}


def swapped(problem):
    """With the rows and the columns exchanged."""
    arrays = {MIRRORS.get(name, name): x for name, x in problem.arrays.items()}
    if "cost" in arrays:
        arrays["cost"] = arrays["cost"].T
    if "direction" in arrays:
        arrays["direction"] = np.zeros(problem.sizes[COLUMNS])
    return problem.replace(
        arrays=arrays,
        variant="other side held" if problem.variant == "one side held" else problem.variant,
        allowed=None if problem.allowed is None else problem.allowed.T,
    )


def stacked(problems, names):
    """One batch, whose items differ in the arrays with these names and share the others."""
    stacks = {name: np.stack([x.arrays[name] for x in problems]) for name in names}
    return problems[0].having(**stacks)
