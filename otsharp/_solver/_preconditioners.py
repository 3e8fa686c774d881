"""Choose a preconditioner of the Schur complement from the pattern of a kernel's entries."""

from .._backends import Backend, Triplets
from .._base.arrays import namespace, ratio, to_host
from .._base.caching import cached_property
from .._base.types import Array
from .._costs import Blocks, Flows, Kernel
from ._iterates import Sweep
from ._sparse_factor import SparseFactor, shares_of
from ._two_level import GridBlocks, Groups, Preconditioner

_TREE_LINK = 1e-20  # the least entry that counts as a link, relative to its row's largest
# An entry of P far under the marginal error, or near rounding, moves no mass that matters. The
# sparse factor leaves out those under this share of the error, and all under the least share.
_SHARE_OF_ERROR = 1e-3
_LEAST_SHARE = 1e-13


class Structure:
    """What is known of one kernel's pattern. Each part is worked out when it is first needed."""

    def __init__(self, kernel: Kernel, a: Array, b: Array, backend: Backend) -> None:
        self._kernel = kernel
        self._a = a
        self._b = b
        self._backend = backend
        self._two_level: Preconditioner | None = None

    @cached_property
    def _width(self) -> float:
        """About the number of columns that a row sends its mass to, since each row peaks at 1."""
        xp = namespace(self._a)
        sums, _ = self._kernel.product(1 + 0 * self._b, None, 0)
        return float(to_host(xp.max(xp.vecdot(self._a, sums), axis=0)))

    @cached_property
    def _tree(self) -> Triplets | None:
        """The kernel's entries, if they are so few that they nearly form a tree."""
        if self._kernel.sparse and self._width <= self._backend.policy.tree_width:
            return self._kernel.sparse(_TREE_LINK)
        return None

    @property
    def is_tree(self) -> bool:
        return self._tree is not None

    def preconditioner(self, here: Sweep, is_tree: bool) -> Preconditioner | None:
        """None if there is nothing better than the diagonal."""
        if is_tree and self._tree:
            least = max(_SHARE_OF_ERROR * float(to_host(here.error).min()), _LEAST_SHARE)
            shares = shares_of(self._tree, to_host(here.scaling), least)
            return SparseFactor(shares, to_host(here.rows).ravel(), here.marginal)
        # A two-level preconditioner changes little with the potentials, so one serves the kernel.
        if self._two_level is None:
            if self._kernel.flows:
                flows = self._kernel.flows(ratio(here.rows, here.row_sums))
                self._two_level = self._groups(flows, here)
            elif self._kernel.blocks:
                self._two_level = self._grid_blocks(self._kernel.blocks, here)
        return self._two_level

    def _groups(self, flows: Flows, here: Sweep) -> Groups:
        """The kernel's ``flows`` become the plan's when the columns are scaled."""
        amounts = flows.amounts * to_host(here.scaling)[0, flows.columns]
        return Groups(self._backend, flows._replace(amounts=amounts))

    def _grid_blocks(self, blocks: Blocks, here: Sweep) -> GridBlocks:
        weights = ratio(ratio(here.rows, here.row_sums), here.row_sums)

        def schur(x: Array) -> Array:
            _, round_trip = self._kernel.product(here.scaling * x, weights, 1)
            return here.marginal * x - here.scaling * round_trip

        return GridBlocks(self._backend, blocks, here.marginal, schur)
