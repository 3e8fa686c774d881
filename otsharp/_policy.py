"""Which route a problem takes. Every threshold between two routes is here.

Each `Backend` has a `Policy`. A field's comment names the shape of problem that its route is for.
``python -m bench.ablation`` measures what each gains, and docs/architecture.md has the table.
Numbers that are internal to one algorithm are in its file, or in ``otsharp_kernels.tuning``.

Times are counted in passes over the kernel, and a *depth* is the potentials' range over reg.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

_SMOOTHING = 6  # passes of Anderson's method that remove the rough error before Newton's steps
_LEVEL_NEWTON = 60  # passes of Newton's method that a level of the annealing is worth
_HANDOVER = 60, 6  # Newton's method would take about so many passes, and so many direct solves
_TALL = 100  # a pivot moves a share of all bins, which beyond this aspect outweighs the pricing
_TIES_GAIN = 16  # in the entries that the dense simplex takes, which then still ends in a second
_MOST_STARTS = 32  # of a Gromov problem, however small
_VECTOR_WORK = 30  # of a pass, for each bin, in entries of a stored matrix


class Stage(NamedTuple):
    method: Literal["anderson", "newton"]
    passes: float  # that it may spend


@dataclass(frozen=True)
class Policy:
    """The defaults are for the Array API on a CPU."""

    # The backend.
    fused: bool = False  # whether it has `FusedSteps`: a few hundred to a few thousand bins
    check_every: int = 1  # passes between two looks at the error, in the generic steps
    chunk_entries: int = 1 << 22  # what the problems that are solved together may store
    pass_overhead: float = 2e5  # what the interpreter adds to a pass, in entries of a matrix

    # Drivers.
    whole_up_to: float = 300_000  # entries that stay in the cache: up to about 550 bins a side
    whole_items: int = 2  # each of which, up to so many, adds that much: a batch fills more cores
    projections_up_to: float = 2e6  # entries in all of a barycenter's plans: ten of 400 bins
    whole_shared_up_to: float = 1 << 12  # entries, for a batch on one cost, which has a rival:
    shared_kernel_from: float = 4  # items whose passes are one matrix product: 256 on one 800² cost
    shared_sums_from: float = 8  # and whose checks are too: hundreds of pairs on one matrix
    narrow_from: float = 1e5  # entries of finished items: a batch with a few hard ones
    check_on_kernel_from: float = 1 << 16  # entries: easy problems on large costs

    spread_from: float = 1 << 24  # pairs in Dask chunks, whose passes outlast a round trip

    # Pairs, up to which a partial problem on a grid or a cloud is quicker as a matrix.
    stored_border_up_to: float = 300_000

    # Starts.
    anneals: bool = True  # any depth over a few hundred
    extrapolates: bool = True  # from level to level: depths over 1e4
    symmetric_start: bool = True  # the divergence's terms from a side to itself
    warm_up: int = 32  # Sinkhorn's steps before Newton's lead: a few dozen bins, without `fused`
    coarse_grid_from: float = 8192  # nodes: images from about 100 a side
    merge_from: float = 256  # points: sorted clouds start from a coarser copy

    # Methods and preconditioners.
    direct_up_to: float = 1024  # columns, which bounds a direct solve's memory
    newton_leads_up_to: float = 2.0  # passes that a direct solve takes: a few dozen bins
    stalled_after: float = 250  # passes of Anderson's method, after which a plan may be a tree
    tree_from_depth: float = 1.5e4  # from which it may be one from the start
    tree_width: float = 2.5  # columns to a row, up to which it is: `wasserstein`'s last levels
    line_search: int = 6  # trials along Newton's step, for such a plan
    grid_blocks_from: float = 1024  # nodes: images at a reg of a few squared pixels
    leaf_groups: bool = True  # the same for sorted clouds: 10,000 points on a line
    mesh_from: float = 500  # pairs over those that a sparse cost lists: a neighbour graph

    # Exact transport, whose simplex otherwise gets only the arcs that a guess at the duals picks.
    dense_simplex_up_to: float = 500_000  # entries: about 700 bins a side
    simplex_bounds_up_to: float = 25_000  # bins on both sides, for `wasserstein`'s three digits

    # Clouds.
    sort_from: float = 1 << 21  # pairs: thousands of points in a few dimensions, at a small reg
    sort_dimensions: int = 6  # up to which near points can be found
    lists_share: float = 0.3  # of the pairs, up to which leaving out the others pays
    product_from: float = 1 << 18  # pairs times dimensions, for distances by a matrix product
    product_dimensions: float = 4  # beyond which that pays if they are kept: embeddings
    tile_dimensions: float = 10  # and if they are not: 10,000 cells in 30 dimensions
    keep_dimensions: int = 64  # beyond which, by default, they get as much room as the kernel
    single_products: bool = True  # in float32 where its error allows: a training step
    stacks_pieces: bool = True  # sparse pieces become one kernel: 6000 points in little memory
    tile_entries: int = 1 << 21  # of a piece whose distances are a matrix, to stay near the cache
    piece_entries: int = 1 << 22  # of any other

    # Gromov.
    recover_points_from: float = 1 << 18  # pairs, for matrices that may be squared distances
    starts_together: float = 1 << 19  # pairs in all the starts that descend as one batch
    gromov_samples_from: float = 3000  # points a side, whose starts are tried on a sample
    every_start_up_to: float = 1 << 10  # pairs, on which a step is all overhead: about 30 bins
    start_pairs: int = 12 << 10  # in all the starts of such a problem

    # Higher derivatives, which otherwise sum a function of pairs band by band.
    expand_from: float = 1 << 15  # pairs, for the cost's own primitives: a Hessian on `easy`
    expanded_vectors: int = 96  # in one pass of those: in the points, up to about 4 dimensions

    @property
    def waits(self) -> bool:
        """Whether the host must wait for a device whenever it reads a result."""
        return self.check_every > 1

    def takes_whole(self, entries: int, items: int, shared: bool) -> bool:
        """Whether one fused kernel should solve each of these problems from start to end."""
        if shared and items >= 4 * self.shared_kernel_from:
            return entries <= min(self.whole_shared_up_to, self.whole_up_to)
        return entries <= self.whole_up_to * min(items, self.whole_items)

    def direct_passes(self, n: int, m: int, items: int, work: float) -> float:
        """The time of a direct solve of the Schur system, if a pass reads ``work`` entries."""
        if m > self.direct_up_to or items * n * m > max(1 << 24, self.chunk_entries):
            return math.inf
        # Forming it and factoring it, fitted to timings.
        direct = n * m * (8 + m / 12) + m * m * (30 + m / 8)
        return items * direct / (items * (work + _VECTOR_WORK * (n + m)) + self.pass_overhead)

    def schedule(
        self,
        direct_passes: float,
        plan: Literal["tree", "local", "dense"],
        must_finish: bool,
        on_stall: Callable[[], bool] | None,
    ) -> Iterator[Stage]:
        """The methods to try at one reg, until the error is met.

        A *tree* plan has few entries in each row, and a *local* one links only near bins. Either
        has a preconditioner that makes Newton's steps cheap. ``on_stall`` looks again for a tree.
        """
        if direct_passes <= self.newton_leads_up_to:
            yield Stage("newton", math.inf)
        elif plan == "tree":
            yield Stage("anderson", 5 * _SMOOTHING)
            yield Stage("newton", math.inf)
        elif plan == "local":
            yield Stage("anderson", _SMOOTHING if must_finish else 3 * _SMOOTHING)
            yield Stage("newton", math.inf if must_finish else _LEVEL_NEWTON)
        else:
            # Change once Anderson's method has spent what Newton's would: at most twice the best.
            handover = _HANDOVER[0] + _HANDOVER[1] * direct_passes
            if on_stall and handover > self.stalled_after:
                yield Stage("anderson", self.stalled_after)
                if on_stall():
                    yield Stage("newton", 10 * self.stalled_after)
            yield Stage("anderson", handover)
            if must_finish:
                yield Stage("newton", math.inf)

    def narrows(self, items: int, finished: int, work: float) -> bool:
        """Whether to go on with a batch's unfinished items alone, at the price of a new kernel."""
        return 2 * finished >= items > 1 and finished * work > self.narrow_from

    def suits_dense_simplex(self, n: int, m: int, tied: bool = False) -> bool:
        """Where costs tie, the entropic duals single out no arcs, and the simplex is quick."""
        entries = max(n * m, (n + m) ** 2 / _TALL)
        return entries <= self.dense_simplex_up_to * (_TIES_GAIN if tied else 1)

    def gromov_starts(self, pairs: int) -> tuple[int, bool]:
        """How many by default, and whether even those that lag are followed to their end."""
        if pairs > self.every_start_up_to:
            return 2, False
        return min(max(self.start_pairs // pairs, 2), _MOST_STARTS), True

    def expanded_up_to(self, pairs: int, separable: bool) -> int:
        """The vectors that a sum over pairs may be expanded into. A grid has no quick bands."""
        return self.expanded_vectors * (16 if separable else 1) * (pairs >= self.expand_from)

    def sorts(self, items: int, pairs: int, dimension: int) -> bool:
        """Whether to sort two clouds into cells, so that far pairs can be left out."""
        return items == 1 and pairs >= self.sort_from and dimension <= self.sort_dimensions

    def cloud_form(
        self,
        entries: int,
        dimension: int,
        kernel_bytes: float,
        room: float,  # the bytes that may be stored,
        sorts: bool,
        by_default: bool,  # and whether that is our own choice
        as_matrix: bool | None,  # if the metric or the device leaves no choice
    ) -> Literal["matrix", "differences", "pieces"]:
        """How to hold the distances between two clouds."""
        if as_matrix is None:
            least = self.sort_dimensions if sorts else self.product_dimensions
            as_matrix = dimension > least and entries * dimension >= self.product_from
        if as_matrix:
            beside = 0 if by_default and dimension > self.keep_dimensions else kernel_bytes
            return "matrix" if 8 * entries + beside <= room else "pieces"
        return "differences" if kernel_bytes <= room and not sorts else "pieces"


GENERIC = Policy()
NUMBA = Policy(fused=True, pass_overhead=4e4)
CUDA = Policy(
    fused=True,
    pass_overhead=4e4,
    check_every=4,
    chunk_entries=1 << 26,
    whole_up_to=1 << 15,  # beyond which one multiprocessor takes longer than the host's launches
    whole_items=8,
)
