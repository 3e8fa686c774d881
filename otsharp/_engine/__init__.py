"""Runs a checked problem in chunks, and computes each quantity from the solved chunks.

Its `Call` takes concrete arrays, and its `Record` is what a solve leaves behind.
"""

from .batch._chunk import Chunk, Start
from .batch._running import Form, Quantity, chunk_size, compute_all, runner
from .bounds._wasserstein import ExactCost
from .calls._call import Call
from .calls._record import Record, record_of
from .calls._variants import variant_of
from .derivatives._derivative import Curvature, derivative
from .derivatives._entropic import Entropic
from .derivatives._exact import Basis
from .derivatives._formulas import Formulas, variables
from .derivatives._optimum import Optimum
from .fields._exact import EntryMasses, EntryPlaces
from .fields._field import NO_DERIVATIVE, Field, Move
from .fields._mapping import Map
from .fields._plans import LogPlan, Plan, Potential, Product
from .fields._sampling import Sample
from .fields._state import Summary, parted, start_from, state_of, state_shape
from .fields._values import Value
from .solved._duals import Duals
from .solved._support import Support
from .solved._transport import Task, Transport
