"""One file or folder for each kind of cost, with all that is particular to it.

The layers above see a `Kind` while they check arguments, and a `Cost` while they solve.
"""

from ._bordered import BorderedTable, with_border
from ._cloud._cloud import CloudKind
from ._cloud._mean import mean_distance, result_dtype
from ._cloud._projections import projected
from ._cost import (
    COST,
    Blocks,
    Coarse,
    Cost,
    Explicit,
    Flows,
    Kernel,
    Operand,
    Sums,
    offsets_on_host,
    oriented,
)
from ._dask._kinds import chunked_operand, on_workers
from ._extent import WIDE, warn_if_paid
from ._function import FunctionKind, blocks_of, on_block
from ._geometry import Arrays, Geometry, Shapes
from ._grid._grid import Grid, GridKind
from ._kind import Costs, Kind, Positions, Use
from ._matrix import MATRIX, Stored, describe
from ._metric import METRICS, Metric
from ._public import CostLike, Described
from ._sparse._sparse import Sparse
from ._table import Table
