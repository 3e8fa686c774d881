"""Every public function and result class: signatures, docstrings, and little else."""

from ._barycenter import Barycenter, barycenter
from ._functions import pairwise, plan, regularized, sharp, solve, value_and_grad
from ._solution import Solution
