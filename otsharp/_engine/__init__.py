"""Runs a checked problem in chunks, and computes each quantity from the solved chunks.

Its `Call` takes concrete arrays, and its `Record` is what a solve leaves behind.
"""

from ._batch import Quantity, chunk_size, compute_all, runner
from ._call import Call
from ._chunk import start_from
from ._duals import Duals
from ._quantities import applied, curvature, dense_plan, gradients, potentials, pullbacks, state
from ._record import Record, record_of, warm_start
from ._support import Support
from ._transport import Transport
