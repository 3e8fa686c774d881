"""Runs a checked problem in chunks, and computes each quantity from the solved chunks.

Its `Call` takes concrete arrays, and its `Record` is what a solve leaves behind.
"""

from ._batch import Form, Quantity, chunk_size, compute_all, runner
from ._call import Call
from ._chunk import Chunk, Start
from ._duals import Duals
from ._field import NO_DERIVATIVE, Field
from ._mapping import Map
from ._plans import LogPlan, Plan, Potential, Product
from ._record import Record, record_of
from ._sampling import Sample
from ._state import Summary, start_from, state_of, state_shape
from ._support import Support
from ._transport import Task, Transport
from ._values import Curvature, Value
from ._wasserstein import Exact
