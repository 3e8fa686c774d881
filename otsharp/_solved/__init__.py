"""A solved `Problem`, entropic or exact, behind one interface. Start with `_interface.py`."""

from ._border import bordered_nodes
from ._centring import HEAVY, centred, largest_gradient
from ._interface import Formula, NewPoints, Restore, Shortfall, Solved, Term, Variables
from ._solve import solve
from ._state import Start, in_two_parts, state_shape, summed_parts
from .entropic._duals import solve_duals
from .entropic._formula import column
from .entropic._support import Support
from .entropic._transport import Transport, solve_transport
from .exact._forest import Entries
from .exact._routes import find_vertex
