"""Every public function and result class: signatures, docstrings, and little else."""

from ._barycenter import Barycenter, CloudBarycenter, barycenter, cloud_barycenter
from ._cloud import PointCloud
from ._functions import divergence, pairwise, plan, regularized, sharp, solve, value_and_grad
from ._gromov import Gromov, gromov
from ._sliced import sliced
from ._solution import Solution
from ._wasserstein import Wasserstein, wasserstein
