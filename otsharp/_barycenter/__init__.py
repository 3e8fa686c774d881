"""The barycenter algorithms: Bregman projections, and descent on the simplex."""

from ._members import Inputs
from ._search import search
