"""A correction on groups of near columns, for a plan that only links near points.

The Schur complement is then like a diffusion, whose smooth errors the diagonal alone removes
slowly. They are solved for on the groups, by a sparse factor on the host.
"""

from collections.abc import Callable

import numpy as np

from .._base import Array, from_host, ratio, to_host
from .._costs import Flows

_STIFFER = 2.5  # about how much taking rows and columns by groups overstates their links
_RIDGE = 1e-7


class CoarseCorrection:
    def __init__(self, flows: Flows) -> None:
        from scipy import sparse

        self._groups, self._count = flows.groups, int(flows.groups.max()) + 1
        shape = flows.sources.max() + 1, self._count
        sent = sparse.csr_array(
            (flows.amounts, (flows.sources, flows.groups[flows.columns])), shape
        )
        links = sent.T @ (sparse.diags_array(ratio(1.0, sent.sum(axis=1))) @ sent)
        self._degrees = links.sum(axis=1)
        scale = sparse.diags_array(ratio(1.0, np.sqrt(self._degrees)))
        self._links = (scale @ links @ scale).tocsc()

    def damped(self, damping: float) -> Callable[[Array], Array]:
        """What to add to the diagonal's step for a residual."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        share, scale = (1 - damping) / _STIFFER, ratio(1.0, np.sqrt(self._degrees))
        matrix = (share + damping + _RIDGE) * sparse.eye_array(self._count) - share * self._links
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        factor = splu(matrix.tocsc(), **options)

        def correct(residual: Array) -> Array:
            summed = np.bincount(self._groups, to_host(residual)[0], self._count)
            return from_host((scale * factor.solve(scale * summed))[None, self._groups], residual)

        return correct
