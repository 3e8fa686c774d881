"""The barycenter algorithms: Bregman projections, and descent on the simplex."""

from ._free import move_points
from ._members import Inputs
from ._search import search
