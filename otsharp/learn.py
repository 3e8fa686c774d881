"""Learning to predict histograms. Needs scikit-learn: install the extra ``learn``."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import array_api_compat as compat
import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics.pairwise import kernel_metrics, pairwise_kernels
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("otsharp.learn needs scikit-learn: `pip install scikit-learn`.") from error

from ._api import sharp
from ._barycenter import Averages, search
from ._base.arrays import to_host
from ._base.checks import flag, non_negative, one_of, positive, require_finite, whole_number
from ._base.libraries import Axis, Loose
from ._base.progress import progress_bar
from ._base.reading import axes_of, kept, read, require_aligned
from ._base.types import LOSSES, Array, ArrayLike, Loss, Unchecked
from ._base.warnings import collecting, warn
from ._costs import CostLike
from ._inputs import Batch, check_averaged, prepare, read_arguments, read_averaged

__all__ = ["SinkhornRegressor"]

_ROWS_AT_ONCE = 64  # bounds the kernel values and the barycenters that are held at once
_CANCELLED = 0.01  # weights whose sum is under this share of their absolute sum say too little
_SINGULAR = 1e-13  # of the ridge system's largest eigenvalue, under which another counts as 0
_DIAGONAL_DECIMALS = 12  # beyond which the kernel's diagonal varies only by rounding


class _Examples(NamedTuple):
    """Checked arguments of `fit` or `score`."""

    X: Array
    targets: np.ndarray  # each of mass 1
    bins: Sequence[Axis]  # the labels of a target's axes
    weights: np.ndarray | None


class SinkhornRegressor(RegressorMixin, BaseEstimator):
    """Predict a histogram as a barycenter of the training histograms.

    With ℓ training rows and their kernel matrix K, the weights for an input x are
    ``(K + alpha * ℓ * I)⁻¹ K_x``, as in Luise et al. (2018).

    Parameters
    ----------
    cost : array, Grid or PointCloud
        The cost between the bins of the targets. It must be square.
    reg : float
        The strength of the entropy, in the units of the cost.
    loss : {"sharp", "regularized", "divergence"}
    kernel : str or callable
        As in `sklearn.metrics.pairwise.pairwise_kernels`, ``"precomputed"`` included.
    gamma : float, optional
        The kernel's parameter, as in scikit-learn.
    alpha : float
        The ridge is ``alpha * ℓ``, where ``KernelRidge`` has ``alpha`` alone.
    n_neighbors : int or None
        Solve the ridge problem on this many training rows, the nearest to x in the kernel's
        distance. None uses all ℓ, which is the exact estimator and takes ℓ transport problems
        for each step of each prediction.
    kernel_params : dict, optional
        Further arguments of the kernel, such as ``degree``.
    tol : float or None
        As in `otsharp.barycenter`, whose stricter default None selects.
    max_iter, backend, progress
        As in `otsharp.barycenter`.

    Attributes
    ----------
    X_fit_ : array
        The training inputs, or their kernel matrix.
    y_fit_ : array
        The training targets, each scaled to mass 1.

    Notes
    -----
    If a row's weights sum to less than 1% of their absolute sum, its negative weights are
    dropped. If none is positive, it gets the plain barycenter of the training targets, or of
    ``n_neighbors`` of them, evenly spaced.

    Examples
    --------
    >>> import otsharp
    >>> from otsharp.learn import SinkhornRegressor
    >>> model = SinkhornRegressor(otsharp.Grid(3, 1.0), reg=0.5)
    >>> model.fit([[0.0], [1.0]], [[7, 0, 0], [0, 0, 2]]).predict([[0.5]]).tolist()
    [[0.0, 1.0, 0.0]]
    """

    # What an estimator that was stored in format 1 lacks.
    _sample_weight: np.ndarray | None = None
    _bins: Sequence[tuple[Unchecked, ...]] = ()

    def __init__(
        self,
        cost: CostLike,
        reg: float,
        loss: Loss = "sharp",
        kernel: str | Callable[..., float] = "rbf",
        gamma: float | None = None,
        alpha: float = 1e-3,
        *,
        n_neighbors: int | None = 16,
        kernel_params: dict[str, object] | None = None,
        tol: float | None = 2e-2,
        max_iter: int | None = None,
        backend: str | None = None,
        progress: bool = False,
    ) -> None:
        self.cost = cost
        self.reg = reg
        self.loss = loss
        self.kernel = kernel
        self.gamma = gamma
        self.alpha = alpha
        self.n_neighbors = n_neighbors
        self.kernel_params = kernel_params
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.progress = progress

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.input_tags.sparse = self.kernel != "precomputed"
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # the score is no R²
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Store the inputs ``X`` and the targets ``y``: one histogram a row, of any mass.

        A row's ``sample_weight`` multiplies its loss, so ℓ is their sum, and 0 leaves it out.
        """
        self._check_options()
        if y is None:
            raise ValueError("SinkhornRegressor requires y to be passed, but the target y is None.")
        examples = self._examples(X, y, sample_weight, reset=True)
        X = examples.X
        if self.kernel == "precomputed" and X.shape[0] != X.shape[1]:
            raise ValueError(f"X must be a square kernel matrix, got shape {X.shape}.")
        self._diagonal = self._gram_diagonal(X)
        self.X_fit_ = X.copy()
        self.y_fit_ = examples.targets
        self._sample_weight = examples.weights
        self._bins = [tuple(axis) for axis in examples.bins]
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """One histogram of mass 1 for each row, shaped like the training targets."""
        check_is_fitted(self, "y_fit_")
        self._check_options()
        X = self._inputs(X, reset=False)
        problem = self._problem(self.y_fit_)
        total = X.shape[0]
        usable = np.flatnonzero(self._row_weights())
        exact = self.n_neighbors is None or self.n_neighbors >= len(usable)
        inverse = self._ridge_inverse(usable) if exact else None
        max_iter = None if self.max_iter is None else int(self.max_iter)
        out = np.empty((total, problem.layout.bins.rows), self.y_fit_.dtype)
        with progress_bar(self.progress, total, "row") as bar, collecting() as messages:
            for first in range(0, total, _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                members, weights = self._weights(X[rows], usable, inverse)
                averages = Averages(batch=problem, members=members, weights=weights)
                barycenters, _ = search(averages, self.loss, tol=self.tol, max_iter=max_iter)
                out[rows] = to_host(barycenters.histogram)
                if bar is not None:
                    bar.update(len(members))
        if messages:
            more = f" {len(messages) - 1} more groups of rows did the same." if messages[1:] else ""
            warn(messages[0] + more)
        return out.reshape(total, *self.y_fit_.shape[1:])

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> float:
        """The negated mean sharp distance from the predictions to ``y``, scaled to mass 1."""
        check_is_fitted(self, "y_fit_")
        X = kept(X)
        examples = self._examples(X, y, sample_weight, reset=False)
        require_aligned("y", examples.bins, "the fitted y", (Axis(*axis) for axis in self._bins))
        predictions = self._beside_cost(self.predict(X))
        targets = self._beside_cost(examples.targets)
        distances = sharp(predictions, targets, self.cost, self.reg, backend=self.backend)
        return -float(np.average(to_host(distances), weights=examples.weights))

    def _examples(self, X: ArrayLike, y: ArrayLike, weights: ArrayLike, reset: bool) -> _Examples:
        X, y = kept(X), kept(y)
        x_rows = axes_of("X", X)[:1]
        y_axes = axes_of("y", y)
        X = self._inputs(X, reset)
        targets = self._targets(y)
        if X.shape[0] != len(targets):
            raise ValueError(f"X has {X.shape[0]} rows but y has {len(targets)}.")
        require_aligned("y", y_axes[:1], "X", x_rows)
        if weights is not None:
            weights = _on_host("sample_weight", weights)
            weight_axes = getattr(weights, "axes", ())
            require_aligned("sample_weight", weight_axes, "X", x_rows)
            require_aligned("sample_weight", weight_axes, "y", y_axes[:1])
            weights = _sample_weights(weights, len(targets))
        return _Examples(X=X, targets=targets, bins=y_axes[1:], weights=weights)

    def _row_weights(self) -> np.ndarray:
        return np.ones(len(self.y_fit_)) if self._sample_weight is None else self._sample_weight

    def _check_options(self) -> None:
        one_of("loss", self.loss, LOSSES)
        flag("progress", self.progress)
        if not callable(self.kernel):
            one_of("kernel", self.kernel, ["precomputed", *kernel_metrics()])
        if self.alpha != 0:
            positive("alpha", self.alpha)
        if self.gamma is not None:
            positive("gamma", self.gamma)
        if self.tol is not None:
            positive("tol", self.tol)
        if self.n_neighbors is not None:
            whole_number("n_neighbors", self.n_neighbors)
        if self.max_iter is not None:
            whole_number("max_iter", self.max_iter)

    def _inputs(self, X: ArrayLike, reset: bool) -> Array:
        sparse = False if self.kernel == "precomputed" else "csr"
        return validate_data(self, kept(X), reset=reset, accept_sparse=sparse, dtype=np.float64)

    def _beside_cost(self, histograms: np.ndarray) -> Array:
        """In the array library that the cost is in."""
        uniform = prepare(read_arguments(None, None, self.cost, self.reg, backend=self.backend))
        return uniform.device.output.receive(histograms)

    def _problem(self, histograms: np.ndarray) -> Batch:
        # Plain "y" is taken: it names a PointCloud's points.
        targets = histograms if type(histograms) is Loose else self._beside_cost(histograms)
        reg = non_negative("reg", self.reg)
        problem = check_averaged(
            read_averaged("The target y", targets, self.cost, reg, self.backend)
        )
        if len(set(problem.layout.bins)) > 1:
            raise ValueError(f"cost must be square, got shape {problem.cost.shape}.")
        return problem

    def _targets(self, y: ArrayLike) -> np.ndarray:
        values = _on_host("y", y)
        if values.dtype != np.float32 and values.dtype != np.float64:
            axes = getattr(values, "axes", ())
            values = values.astype(np.float64)
            if axes:
                values.axes = axes
        masses = to_host(self._problem(values).masses.columns.shares)
        return masses.astype(values.dtype).reshape(values.shape)

    def _kernel(self, first: Array, second: Array) -> np.ndarray:
        gamma = {} if callable(self.kernel) or self.gamma is None else {"gamma": self.gamma}
        options = {**gamma, **(self.kernel_params or {})}
        values = pairwise_kernels(first, second, self.kernel, filter_params=True, **options)
        if not np.isfinite(values).all():
            raise ValueError(f"kernel={self.kernel!r} gave NaN or inf. Check it, or scale X.")
        return values

    def _gram(self, X: Array, rows: np.ndarray) -> np.ndarray:
        if self.kernel == "precomputed":
            return X[np.ix_(rows, rows)]
        return self._kernel(X[rows], None)

    def _gram_diagonal(self, X: Array) -> np.ndarray:
        count = X.shape[0]
        parts = []
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, count))
            parts.append(self._gram(X, rows).diagonal())
        return np.concatenate(parts)

    def _ridge_inverse(self, rows: np.ndarray) -> np.ndarray:
        """``(K + alpha ℓ / weights)⁻¹`` on these training rows."""
        weights = self._row_weights()
        roots = np.sqrt(weights[rows])
        scales = np.outer(roots, roots)
        ridge = self.alpha * weights.sum() * np.eye(len(rows))
        system = scales * self._gram(self.X_fit_, rows) + ridge
        # A pseudo-inverse, since duplicate rows are singular when alpha is 0.
        return scales * np.linalg.pinv(system, rcond=_SINGULAR, hermitian=True)

    def _nearest(self, similarities: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Each row's neighbours in the kernel's distance, as places in ``usable``."""
        diagonal = self._diagonal[usable]
        # The distance less a constant. Rounding must not erase a faint similarity.
        distances = (diagonal - diagonal.min()).round(_DIAGONAL_DECIMALS) - 2 * similarities
        return np.argsort(distances, axis=1, kind="stable")[:, : int(self.n_neighbors or 0)]

    def _weights(
        self, X: Array, usable: np.ndarray, inverse: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The training rows that each row averages, and their weights, which sum to 1.

        ``inverse`` is that of all the ``usable`` rows, or None to use each row's neighbours.
        """
        similarities = X if self.kernel == "precomputed" else self._kernel(X, self.X_fit_)
        similarities = similarities[:, usable]
        if inverse is not None:
            members = np.tile(np.arange(len(usable)), (len(similarities), 1))
            weights = similarities @ inverse
        else:
            members = self._nearest(similarities, usable)
            pairs = zip(similarities, members)
            weights = np.array(
                [row[near] @ self._ridge_inverse(usable[near]) for row, near in pairs]
            )
        # The two fallbacks of the class's notes.
        cancels = weights.sum(axis=1) <= _CANCELLED * abs(weights).sum(axis=1)
        weights[cancels] = np.maximum(weights[cancels], 0)
        has_none = ~weights.any(axis=1)
        members[has_none] = np.linspace(0, len(usable) - 1, members.shape[1]).round()
        weights[has_none] = self._row_weights()[usable[members[has_none]]]
        return usable[members], weights / weights.sum(axis=1, keepdims=True)


def _sample_weights(weights: np.ndarray, count: int) -> np.ndarray:
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but y has {count} rows.")
    weights = np.array(np.broadcast_to(weights, count), float)
    require_finite("sample_weight", weights)
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight cannot be negative, nor all zero.")
    return weights


def _on_host(name: str, value: Unchecked) -> Array:
    array = read(name, value.compute() if compat.is_dask_array(value) else value)
    return array if isinstance(array, np.ndarray) else read(name, to_host(array))
