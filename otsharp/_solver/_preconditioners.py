"""Choose a preconditioner of the Schur complement from the pattern of a kernel's entries."""

from .._backends import Backend, Triplets
from .._base.arrays import namespace, ratio, to_host
from .._base.caching import cached_property
from .._base.types import Array
from .._costs import Kernel
from ._iterates import Sweep
from ._sparse_factor import SparseFactor, shares_of
from ._two_level import GridBlocks, Groups, Preconditioner

_TREE_LINK = 1e-20  # of a row's largest entry, from which one counts


class Structure:
    """Of one kernel. Each part is worked out when it is first needed."""

    def __init__(self, kernel: Kernel, a: Array, b: Array, backend: Backend) -> None:
        self._kernel, self._a, self._b, self._policy = kernel, a, b, backend.policy
        self._backend = backend
        self._two_level: Preconditioner | None = None

    @cached_property
    def _width(self) -> float:
        """About the number of columns that a row sends its mass to, since each row peaks at 1."""
        xp = namespace(self._a)
        sums = self._kernel.product(1 + 0 * self._b, None, 0)[0]
        return float(to_host(xp.max(xp.vecdot(self._a, sums), axis=0)))

    @cached_property
    def _tree(self) -> Triplets | None:
        sparse = self._kernel.sparse
        return sparse(_TREE_LINK) if sparse and self._width <= self._policy.tree_width else None

    @property
    def is_tree(self) -> bool:
        return self._tree is not None

    def preconditioner(self, here: Sweep, is_tree: bool) -> Preconditioner | None:
        kernel = self._kernel
        if is_tree and self._tree:
            least = max(1e-3 * float(to_host(here.error).min()), 1e-13)  # a link that moves no mass
            shares = shares_of(self._tree, to_host(here.scaling), least)
            return SparseFactor(shares, to_host(here.rows).ravel(), here.marginal)
        # A two-level one changes little with the potentials, and lasts as long as the kernel.
        if self._two_level is None and kernel.flows:
            flows = kernel.flows(ratio(here.rows, here.row_sums))
            amounts = flows.amounts * to_host(here.scaling)[0, flows.columns]
            self._two_level = Groups(self._backend, flows._replace(amounts=amounts))
        elif self._two_level is None and kernel.blocks:
            weights = ratio(ratio(here.rows, here.row_sums), here.row_sums)

            def schur(x: Array) -> Array:
                round_trip = kernel.product(here.scaling * x, weights, 1)[1]
                return here.marginal * x - here.scaling * round_trip

            self._two_level = GridBlocks(self._backend, kernel.blocks, here.marginal, schur)
        return self._two_level
