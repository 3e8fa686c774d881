"""The numbers that the solver's three versions share: in the Array API, in Numba and in CUDA.

Sinkhorn's iteration, Anderson's and Newton's steps, conjugate gradients and annealing are in
``otsharp/_solver/``, which explains them, and again in ``cpu/`` and ``cuda/`` as ``steps`` and
``whole``, for speed. `cuda.source` makes a C++ constant of each name here.
"""

EPS = 2.0**-52  # the spacing of float64
TINY = 1e-290  # added to keep a logarithm finite
MAX_DRIFT = 30.0  # how far psi may move from a kernel's, so that exp of that loses no entry
OBJECTIVE_NOISE = 64.0  # times eps: a fall of the dual objective that is only rounding

ANDERSON_DEPTH = 20  # steps remembered; more gain no passes
ANDERSON_PATIENCE = 60  # steps in which the error must halve, or the method has stalled
WHILE_QUICK = 40  # passes past its tol, in which a smooth debiased barycenter gains more digits
ANDERSON_RIDGE = 1e-10  # on the unit diagonal of the Gram matrix, whose columns become parallel
TRUST_FACTOR = 4.0  # by which trust in the extrapolation grows, or shrinks after a rejected step
TRUST_GAIN = 0.05  # added to it too, so that it comes back from 0 in a few steps

NEWTON_PATIENCE = 25  # as for Anderson's method
FIRST_DAMPING = 0.05  # per unit of marginal error
DAMPING_DOWN, DAMPING_UP = 3.0, 10.0  # after a step that paid, or did not (Marquardt's rule)
LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e16
NEWTON_STOP = 1e-3  # of tol. Where Newton's method leads, three more digits cost one step
RESIDUAL_SLACK = 1.2  # conjugate gradients may stop this much later than the forward solve

SCALING_FACTOR = 4.0  # between two levels of reg. A larger one needs more passes than it saves
EASY_DEPTH = 128.0  # the cost's range over reg, up to which a cold start needs no annealing
MOST_DEPTH = 2.0**24  # a wider range comes from huge stand-ins for inf, and is ignored at first
LEVEL_TOL = 2e-2  # the marginal error at which a level is left
SYMMETRIC_STEPS = 60  # each gains a factor of 3 or more, so these reach any tol

# Only for a whole problem in one kernel, where a pass has no overhead.
WHOLE_NEWTON_LEADS = 12.0  # passes that a direct solve may cost, for Newton's method to lead
WHOLE_WARM_UP = 12.0  # Sinkhorn's steps before it does
OVERRELAXATION = 1.5  # of those steps (Thibault, Chizat, Dossal and Papadakis 2021)
LIFT = 600.0  # the depth up to which exp(-M / reg), and scalings that peak at exp of it, are safe
SCATTER = 7919  # a prime: row i starts its search for cheap columns at run i times this, of eight

BUSY, DONE, DRIFTED = 0.0, 1.0, 2.0  # an item's status. The last needs a new kernel
