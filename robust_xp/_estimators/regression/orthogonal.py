"""Orthogonal S regression, for errors in the predictors as well as in the response."""

from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    clamp,
    eigenvectors,
    eye,
    inverse_cholesky,
    namespace,
    row_dot,
    select,
)
from ..._core.criteria import MScale
from ..._core.driver import blanked, solve_stack
from ..._core.models import RegressionModel, epsilon
from ..._core.models.orthogonal import OrthogonalModel, OrthogonalModelThroughOrigin
from ..._core.options import MAX_ITER, s_tuning, search_options
from ..._core.plans import SMOOTH
from ..._core.search import search
from ..._core.standardize import Standardized, involved
from ..._core.subsets import Draws
from ..._data import check_breakdown, regression_data
from ..._inference.basis import largest
from ..._inference.hausman import REJECTED
from ..._inference.kinds import Covariances
from ..._inference.smoothed import s_equation
from ..._losses import Loss, resolve_loss
from ..._record.estimator import Estimator
from ..._record.record import Details, RegressionRecord
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.status import Status
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.solution import Solution
from .s import S_TABLES, finish_s, s_max_rejected

_MOST_ERROR_SHARE = 0.95  # of the variance, along a direction in which errors seem to be all of it
_VERTICAL = 100  # epsilons: y's share in a standardised normal, below which it is rounding error


@public_estimator
def orthogonal_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """The S-estimator on orthogonal residuals, for errors in both X and y.

    It minimises the M-scale of ``r / sqrt(1 + |coef|^2)``, each row's distance from the hyperplane.
    Other regressions shrink the slopes towards 0 when X has errors. This one is consistent if the
    errors of y and of every column are independent and equally large, so **the units matter**:
    first divide each variable by the size of its errors. The fit turns with the data under
    rotations. If most rows share a value of a column, the hyperplane is vertical and the status is
    ``SINGULAR``.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : None
        Not supported: passing any raises an error.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    RegressionFit
        Its `objective` is the scale of the orthogonal residuals, which estimates the errors' size.
        Its `residuals` and `scale` are measured along y, as in any regression.

    See Also
    --------
    s_regression : For errors in y alone.
    s_covariance : The scatter of all variables together.

    References
    ----------
    Zamar, R. H. (1989). Robust estimation in the errors-in-variables model. *Biometrika* 76,
    149-160.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> true, dx, dy = np.random.default_rng(0).normal(size=(3, 5000)) * [[2], [1], [1]]
    >>> x, y = true + dx, 2 * true + dy
    >>> rx.orthogonal_regression(x, y).coef.round(1), rx.mm_regression(x, y).coef.round(1)
    (array([2.]), array([1.6]))
    """
    breakdown, loss = check_breakdown(breakdown), resolve_loss(loss, bounded=True)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    ORTHOGONAL.check_weights(data)
    tuning = s_tuning(loss, breakdown)
    inputs = s_max_rejected(data, breakdown, dof_correction=True), data.each(tuning["c"])
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    solution = solve_stack(_solve, data, inputs, loss=loss, **options)
    details = Details(breakdown=breakdown, c=tuning["c"], efficiency=tuning["efficiency"])
    return reported(data, solution, ORTHOGONAL.method(loss), details, breakdown=breakdown)


def _solve(
    standardized: Standardized,
    inputs: tuple[Array, Array],
    draws: Draws,
    *,
    loss: Loss,
    max_iter: int,
) -> Solution:
    (max_rejected, c), plain = inputs, standardized.model
    xp, criterion = namespace(c), MScale(max_rejected, loss)
    kind = OrthogonalModel if standardized.has_intercept else OrthogonalModelThroughOrigin
    unit = xp.min(standardized.spread[:, kind.n_constant :], axis=-1)
    units = (unit[:, None] / standardized.spread)[:, None, :]
    model = kind(
        plain.columns, plain.transform * units, plain.noise, freq_weights=plain.freq_weights
    )
    found, optimum = search(standardized._replace(model=model), criterion, draws, SMOOTH, max_iter)

    # The same hyperplane as a regression: its residuals and their scale grow by one factor.
    plain = RegressionModel(
        found.columns, found.transform / units, found.noise, freq_weights=found.freq_weights
    )
    along_y = optimum.params[..., -1]
    # An exact fit's threshold is at the floor, and rounding must not lift it above.
    exact = found.is_exact(optimum.params, optimum.threshold)
    threshold = xp.where(exact, optimum.threshold / 2, optimum.threshold)
    upright = optimum._replace(
        params=optimum.params / along_y[..., None],
        squares=optimum.squares / along_y[..., None] ** 2,
        threshold=threshold / along_y**2,
    )
    (solution,) = finish_s(standardized, plain, criterion, upright, c, max_iter)
    distance = xp.sqrt(optimum.threshold[:, 0]) / c * unit
    solution = solution._replace(objective=xp.where(solution.scale > 0, distance, solution.scale))

    normal = xp.abs(optimum.params @ plain.transform)[:, 0, kind.n_constant :]
    least = _VERTICAL * epsilon(c)
    vertical = standardized.usable & (normal[:, -1] < least * xp.max(normal, axis=-1))
    return _without(solution, vertical, involved(normal[:, :-1]))


def _without(solution: Solution, vertical: Array, columns: Array) -> Solution:
    """The solution with no estimate for the members whose hyperplane is parallel to y's axis."""
    xp = namespace(vertical)
    return Solution(
        *blanked(~vertical, solution[:6]),
        status=xp.where(vertical, int(Status.SINGULAR), solution.status),
        n_iter=solution.n_iter,
        usable=solution.usable | vertical,
        collinear_columns=select(vertical, columns, solution.collinear_columns),
    )


def _true_predictors(fit: RegressionRecord) -> Array:
    """The design for which the covariance of an S fit is that of this one.

    Each row's foot on the hyperplane still has errors within it. The design is their best linear
    guess at the true values, so it shrinks towards the centre by the errors' share of the variance.
    """
    xp, X = namespace(fit.scale), fit.data.X
    coef = fit.params[..., int(fit.data.fit_intercept) :]
    length2 = (1 + row_dot(coef, coef))[..., None, None]
    regular = (xp.abs(fit.residuals) < REJECTED * fit.scale[..., None])[..., None]
    feet = X + fit.residuals[..., None] * coef[..., None, :] / length2
    shares = xp.astype(regular, X.dtype) * fit.copies[..., None]
    shares = shares / xp.sum(shares, axis=-2, keepdims=True)
    centre = shares.mT @ xp.where(regular, feet, 0.0) * int(fit.data.fit_intercept)
    centred = xp.where(regular, feet - centre, 0.0)
    units = largest(centred.mT)[..., None, :]  # so that no square overflows
    centred, size = centred / units, fit.scale[..., None, None] / units
    covariance = (shares * centred).mT @ centred
    within = eye(X.shape[-1], X) - coef[..., :, None] * coef[..., None, :] / length2
    of_errors = size.mT * size / length2 * within

    whitener = inverse_cholesky(covariance)
    axes = eigenvectors(whitener @ of_errors @ whitener.mT) @ whitener
    error_shares = clamp(row_dot(axes @ of_errors, axes), high=_MOST_ERROR_SHARE)
    to_errors = axes.mT @ (error_shares[..., None] * axes) @ covariance
    return feet - centred @ to_errors * units


ORTHOGONAL = Estimator(
    "orthogonal_regression",
    "orthogonal S",
    orthogonal_regression,
    calibration=S_TABLES,
    covariances=Covariances({}, equation=s_equation, design=_true_predictors),
    refuses={"var_weights": "it takes the errors of X and y to be of one size in all rows."},
)
