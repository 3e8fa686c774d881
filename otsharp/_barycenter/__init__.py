"""Wasserstein barycenters.

    minimise over a:    Σ_k weights_k loss(a, input_k)

For histograms, start with `search` in `_search.py`. It gives each barycenter to one of two methods:
Bregman projections if the loss is not sharp and no weight is negative, and else gradient descent.
For clouds, whose points move, start with `move_points` in `_free.py`.

    _average      the two operations, which read the arguments and deliver the results
    _problem      what a search is given, and what it returns
    _search       splits a batch by method and into chunks, and warns of what did not converge
    _chunk        one chunk: its start, its method, and the comparison with the heaviest input
    _bregman      the projections: annealing, acceleration and the final check
    _dual         the dual problems that they ascend
    _whole        the same projections as one compiled kernel, for small problems
    _descent      the gradient descent, with `_simplex` for its steps
    _objective    the objective and its gradient, by one transport problem for each input
    _free         the barycenter of clouds
    _optimum      the derivatives of either kind of barycenter
"""

from ._average import AverageClouds, AverageHistograms
from ._optimum import Optimum
from ._problem import Averages
from ._search import search
