"""Regression of several responses, from a robust covariance of all the columns together."""

from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    diagonal,
    eye,
    inverse_cholesky,
    is_traced,
    namespace,
    numerics,
    row_dot,
    select,
    to_library,
    tree_map,
)
from ..._core.driver import blanked
from ..._core.models import epsilon
from ..._core.options import MAX_ITER
from ..._data import Data, regression_data, report, to_arrays
from ..._data.frames import Labelled, check_alignment
from ..._data.options import check_size, shape_of
from ..._losses import Loss
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.multivariate import MultivariateFit, marginals, residual_root
from ..._results.scatter import ScatterFit, mahalanobis
from ..._util.status import Status
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ..scatter.s import s_covariance
from ._shared.solution import Solution
from .cov import FROM_SCATTER, check_joint_size, joint_fit, solution_from

_RIDGE = 64  # epsilons: it lets the correlations of responses in an exact relation be factored


@public_estimator
def multivariate_regression(
    X: Input[T],
    Y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    scatter: Callable[..., ScatterFit[Array]] | None = None,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> MultivariateFit[T]:
    """Regression of several responses, from a robust location and covariance S of X and Y together.

    The coefficients are ``B = inv(S_xx) S_xy``, and the errors' covariance is
    ``S_yy - B' S_xx B``. A row has one weight for all responses, so one whose residuals are odd
    only in combination is found too. With one response this is `cov_regression`, and like that it
    suits continuous predictors.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    Y : (..., n, q) array or data frame
        The responses. The leading axes broadcast against those of `X`, and a 1-D array is one
        column. There must be at least ``p + q + 2`` rows, and at most 500 columns in all.
    fit_intercept : bool
        Whether the model has an intercept. Without one, ``S + m m'`` takes the place of the scatter
        S, for the location m.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates. A row
        with any missing response counts as missing.
    var_weights : None
        Not supported: passing any raises an error.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    scatter : callable, optional
        An estimator of location and scatter; by default `s_covariance`. `covariance` is more
        efficient, and finds clusters of outliers that the default absorbs. It gets those of `loss`,
        `breakdown`, `n_subsamples`, `max_iter` and `rng` that are not at their defaults.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    MultivariateFit

    See Also
    --------
    cov_regression : One response.
    mm_regression : Takes ``Y.T`` as a stack, and fits each response by itself.

    References
    ----------
    Rousseeuw, P. J., Van Aelst, S., Van Driessen, K. and Agulló, J. (2004). Robust multivariate
    regression. *Technometrics* 46, 293-305.

    Examples
    --------
    >>> import robust_xp as rx
    >>> bands = rx.datasets.bushfire().X
    >>> fit = rx.multivariate_regression(bands[:, :3], bands[:, 3:])
    >>> fit.coef.shape, fit.residual_covariance.shape
    ((3, 2), (2, 2))
    """
    y_shape = shape_of(Y)
    check_joint_size(shape_of(X), y_shape[-1] if len(y_shape) > 1 else 1, scatter)
    data, responses = _checked(X, Y, fit_intercept, nan_policy, var_weights, freq_weights)
    MULTIVARIATE.check_weights(data)
    xp, n_responses = namespace(responses), responses.shape[-1]
    given = {
        "loss": loss,
        "breakdown": breakdown,
        "n_subsamples": n_subsamples,
        "max_iter": max_iter,
    }
    together = _with_all_but_the_last(data, responses)
    joint = joint_fit(together, s_covariance if scatter is None else scatter, given, rng)

    with numerics(responses):
        alone = marginals(joint, data.n_columns)
        valid, copies = tree_map(
            lambda x: xp.broadcast_to(x[..., None, :], alone.weights.shape),
            (data.valid, data.freq_weights),
        )
        each = Data(
            alone._X[..., : data.n_columns],
            responses.mT,
            valid,
            data.fit_intercept,
            data.labels,
            copies,
        )
        found = tree_map(each.stacked, solution_from(each, alone))
        fit = _joined(data, responses, joint, found)

    usable, collinear_columns = (
        xp.all(found.usable, axis=-1),
        xp.any(found.collinear_columns, axis=-2),
    )
    is_single = not data.stack and not is_traced(usable)
    if is_single and n_responses > 1 and _is_dependent(joint, usable, collinear_columns):
        raise ValueError(
            "The columns of X and Y together are linearly dependent, as when the responses are "
            "shares that add up to 1, or one of them is constant. Drop one of them."
        )
    status, usable = (data.flat(xp.asarray(x)) for x in (fit.status, usable))
    report(data, status, usable, data.flat(collinear_columns, 1), breakdown, fit._warnings)
    return fit


def _is_dependent(joint: ScatterFit, usable: Array, collinear_columns: Array) -> bool:
    """Whether there is no fit because of a linear relation that is not within X."""
    xp = namespace(usable)
    return int(joint.status) == Status.SINGULAR and not bool(usable | xp.any(collinear_columns))


def _checked(
    X: Input[Array],
    Y: Input[Array],
    fit_intercept: bool,
    nan_policy: NanPolicy | None,
    *weights: ArrayLike | None,
) -> tuple[Data, Array]:
    """The data, whose `y` only marks the rows with a missing response, and the responses."""
    check_size(shape_of(X))
    check_size(shape_of(Y), "Y")
    (predictors, responses), (of_X, of_Y) = to_arrays(X=X, Y=Y)
    xp = namespace(responses)
    responses = responses[:, None] if responses.ndim == 1 else responses
    n_rows = predictors.shape[-min(predictors.ndim, 2)] if predictors.ndim else 0
    if responses.ndim == 0 or responses.shape[-2] != n_rows or responses.shape[-1] == 0:
        raise ValueError(
            f"X has {n_rows} rows, but Y has shape {tuple(responses.shape)}. X must be (..., n, p) "
            "and Y (..., n, q), with at least one column."
        )
    check_alignment(of_X, replace(of_Y, columns=None))
    with numerics(responses):
        marks = xp.sum(0 * responses, axis=-1)
    labels = replace(of_X, rows=of_Y.rows if of_X.rows is None else of_X.rows)
    data = regression_data(Labelled(predictors, labels), marks, fit_intercept, nan_policy, *weights)
    responses = to_library([responses, data.X])[0]
    xp = namespace(responses)
    responses = xp.broadcast_to(responses, (*data.stack, *responses.shape[-2:]))
    return replace(data, labels=replace(labels, response=of_Y.columns)), responses


def _with_all_but_the_last(data: Data, responses: Array) -> Data:
    """The regression of the last response on every other column, which has the same scatter."""
    labels = data.labels
    *others, last = labels.response or (f"y{j}" for j in range(responses.shape[-1]))
    columns = (*(labels.columns or labels.column_names(data.n_columns)), *others)
    return replace(
        data,
        X=namespace(responses).concat([data.X, responses[..., :-1]], axis=-1),
        y=responses[..., -1],
        labels=replace(labels, columns=columns, response=last),
    )


def _joined(
    data: Data, responses: Array, joint: ScatterFit, each: Solution
) -> MultivariateFit[Array]:
    """One fit from the solutions of `each` response, which are on the stack's last axis."""
    xp, usable = namespace(responses), namespace(responses).all(each.usable, axis=-1)
    weights = xp.min(each.weights, axis=-2)
    standard = xp.where(each.scale[..., None] > 0, each.residuals / each.scale[..., None], 0.0)
    correlation = _correlation(data, joint, standard, weights)
    ridge = _RIDGE * epsilon(standard) * eye(correlation.shape[-1], standard)
    origin = xp.zeros_like(each.scale)
    distances = mahalanobis(standard.mT, origin, inverse_cholesky(correlation + ridge), origin)
    is_exact = xp.any(joint._flat[..., data.n_columns :] != 0, axis=-1)
    off_plane = xp.any(each.scale == 0, axis=-1, keepdims=True) & (weights == 0)
    distances = xp.where(off_plane, xp.inf, distances) + 0 * weights

    status = xp.full_like(each.status[..., 0], int(Status.OK))
    for code in (Status.MAX_ITER, Status.SINGULAR, Status.EXACT_FIT):
        status = xp.where(xp.any(each.status == int(code), axis=-1), int(code), status)
    status = xp.where(is_exact & (status == int(Status.OK)), int(Status.EXACT_FIT), status)
    status = xp.where(usable, status, xp.max(xp.where(each.usable, 0, each.status), axis=-1))
    covariance = correlation * each.scale[..., :, None] * each.scale[..., None, :]
    arrays = {
        "params": each.params.mT,
        "scale": each.scale,
        "residual_covariance": covariance,
        "residuals": each.residuals.mT,
        "fitted": each.fitted.mT,
        "distances": distances,
        "weights": weights,
        "objective": each.objective[..., 0],
    }
    arrays = blanked(usable, arrays) | {"status": status, "n_iter": each.n_iter[..., 0]}
    record = joint._record
    return MultivariateFit(
        **{name: x[()] if x.ndim == 0 else x for name, x in arrays.items()},
        initial=joint,
        _X=data.X,
        _y=joint._X[..., data.n_columns :],
        _details=Details(breakdown=record.details.breakdown, freq_weights=data.freq_weights),
        _method=MULTIVARIATE.method(record.method.loss, f"from {record.method.title} covariance"),
        _labels=data.labels,
    )


def _correlation(data: Data, joint: ScatterFit, standard: Array, weights: Array) -> Array:
    """That of the errors: from the scatter, or if that is singular from the rows with weight."""
    xp, size = namespace(standard), data.n_columns
    root = residual_root(joint, size)
    if not data.fit_intercept:  # what the intercepts would have taken stays in the errors
        centre = row_dot(joint._whitener, joint.location[..., None, :])
        reach = xp.sqrt(1 + row_dot(centre[..., :size], centre[..., :size]))
        root = xp.concat([root, root @ (centre[..., size:] / reach[..., None])[..., None]], axis=-1)
    weights = weights if data.freq_weights is None else weights * data.freq_weights
    kept = xp.where(weights[..., None, :] > 0, standard * xp.sqrt(weights)[..., None, :], 0.0)
    singular = xp.any(joint._flat != 0, axis=-1) | (joint.status == int(Status.SINGULAR))
    covariance = select(singular, kept @ kept.mT, root @ root.mT)
    spread = xp.sqrt(diagonal(covariance))
    spread = xp.where(spread > 0, spread, 1.0)
    ratios = covariance / spread[..., :, None] / spread[..., None, :]
    return xp.where(eye(spread.shape[-1], spread) > 0, 1.0, ratios)


MULTIVARIATE = Estimator(
    "multivariate_regression",
    "multivariate",
    multivariate_regression,
    heading=("Multivariate regression {title}", ""),
    calibration=FROM_SCATTER.calibration,
    covariances=FROM_SCATTER.covariances,
    refuses=FROM_SCATTER.refuses,
    checks=FROM_SCATTER.checks,
)
