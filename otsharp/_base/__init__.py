"""What every layer uses: array helpers, array libraries, reading and checking values, warnings.

Nothing here knows of transport.
"""

from ._arrays import (
    FUSERS,
    NAMESPACES,
    assign,
    clamp,
    device_of,
    distance1,
    finite_or,
    from_host,
    full,
    fused,
    gather_last,
    identity,
    kronecker,
    mean_size,
    merge,
    namespace,
    norm1,
    pick,
    precision,
    ratio,
    read_only,
    summed,
    take,
    take_shared,
    to_host,
)
from ._checks import flag, one_of, positive, refuse, require_finite, whole_number
from ._fetcher import Fetcher, fetched
from ._libraries import (
    Axis,
    Loose,
    Rounding,
    as_float,
    concrete,
    copied,
    detached,
    device_kind,
    eagerly,
    is_array,
    is_differentiated,
    is_traced,
    is_wrapped,
    on_device,
    require_version,
    rounding_of,
    snapshot,
    untraced,
    widest_float,
)
from ._memory import available_bytes, require_memory
from ._output import OutputDevice, gather, mixed_libraries
from ._progress import progress_bar
from ._pytrees import Pytree
from ._reading import axes_of, is_sparse, kept, place, read, require_aligned
from ._stats import Note, Stats
from ._types import (
    COLUMNS,
    LOSSES,
    ROWS,
    SIDES,
    Array,
    ArrayLike,
    DType,
    Loss,
    MetricName,
    Namespace,
    Pair,
    Scalar,
    Shape,
    Side,
    Unbalanced,
    Unchecked,
    Wrt,
)
from ._warnings import ConvergenceWarning, Shortfall, collecting, warn
