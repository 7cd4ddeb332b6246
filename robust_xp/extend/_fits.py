"""Full results from a user's own estimates."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._backend import (
    Array,
    diagonal,
    full,
    inverse_cholesky,
    is_traced,
    namespace,
    numerics,
    public,
    to_host,
    to_library,
)
from .._core.driver import blanked
from .._data import Data, regression_data, scatter_data, to_arrays, warn
from .._data.options import shape_of
from .._estimators import users
from .._estimators.regression._shared.solution import Solution
from .._estimators.scatter._shared.solution import Solution as ScatterSolution
from .._inference.basis import design_of
from .._inference.equations import psi_terms
from .._losses import Loss, resolve_loss
from .._record.record import Details
from .._results.fit import Fit
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit, mahalanobis
from .._util.status import Status

Result = TypeVar("Result", bound=Fit[Array])
OfResiduals = Callable[[Array], Array] | ArrayLike

_ASYMMETRY = 1e-4  # in a correlation: far above rounding, also in float32
_ON_PLANE = 1e3  # epsilons of y: a residual within this is 0


@public
def regression_fit(
    X: ArrayLike,
    y: ArrayLike,
    *,
    params: ArrayLike,
    scale: ArrayLike,
    weights: ArrayLike | None = None,
    name: str | None = None,
    loss: str | Loss | None = None,
    c: float | None = None,
    psi: OfResiduals | None = None,
    psi_prime: OfResiduals | None = None,
    initial: RegressionFit[Array] | ScatterFit[Array] | None = None,
) -> RegressionFit[Array]:
    """A full regression result from your own estimates, for one data set or a stack.

    For standard errors, state the estimating equation ``sum(psi(u) x) = 0``, u = r / scale:
    either by `loss` and `c`, or by `psi` and `psi_prime`. Rows with a missing value are omitted.
    Outliers are flagged at the normal cut-off, with no correction for small samples.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors, without a column of ones.
    y : (..., n) array
        The response.
    params : (..., p + 1) or (..., p) array
        The intercept, if there is one, and then the coefficients. NaN marks a failed member.
    scale : (...) array
        The estimate of the errors' standard deviation. 0 marks an exact fit.
    weights : (..., n) array, optional
        From 0, for a row that the fit ignores, to 1. By default those of `loss`, or else 1.
    name : str, optional
        The estimator's name in summaries and plots.
    loss : str or Loss, optional
        The loss whose sum the estimate minimises at this scale.
    c : float, optional
        The tuning constant of `loss`, as from `tuning_constant`.
    psi, psi_prime : function of u, or (..., n) array, optional
        The score and its derivative at each row.
    initial : RegressionFit or ScatterFit, optional
        The fit that this one was built on.

    Returns
    -------
    RegressionFit

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> line = np.polynomial.polynomial.polyfit(stars.X[:, 0], stars.y, 1)
    >>> fit = rx.extend.regression_fit(
    ...     stars.X, stars.y, params=line, scale=0.56, psi=lambda u: u, psi_prime=np.ones_like
    ... )
    >>> fit.predict([4.5]).round(2)
    array([4.93])
    """
    if (loss is None) != (c is None) or (psi is None) != (psi_prime is None):
        raise TypeError("loss needs c, and psi needs psi_prime.")
    if loss is not None and psi is not None:
        raise TypeError("Give the estimating equation by loss or by psi, not by both.")
    shape, n_params = shape_of(X) or np.shape(X), sum((shape_of(params) or np.shape(params))[-1:])
    n_columns = shape[-1] if len(shape) > 1 else 1
    if n_params - n_columns not in (0, 1):
        raise ValueError(
            f"X has {n_columns} columns, so params needs {n_columns + 1} values with the intercept "
            f"first, or {n_columns} without one, but it has {n_params}."
        )
    data = regression_data(X, y, n_params > n_columns, "omit")
    params, scale = _beside(data, "params", params, n_params), _beside(data, "scale", scale)
    _refuse(scale < 0, "scale must not be negative.")
    xp, used = namespace(scale), data.flat(data.finite_rows(), 1)
    details, record = Details(), users.REGRESSION
    with numerics(scale):
        response = data.flat(data.y, 1)
        fitted = (design_of(data.flat(data.X, 2), data.fit_intercept) @ params[..., None])[..., 0]
        residuals = response - fitted
        u = xp.where(used & (scale[:, None] > 0), residuals / scale[:, None], 0.0)
        implied = xp.ones_like(u)
        if loss is not None and c is not None:
            loss, record = resolve_loss(loss), users.REGRESSION_WITH_LOSS
            details = Details(c=_beside(data, "c", c))
            _refuse(~(details.c > 0), "c must be positive.")
            implied = psi_terms(u, loss, details.c)[0]
        elif psi is not None and psi_prime is not None:
            record = users.REGRESSION_WITH_PSI
            details = Details(own=_equation(data, u, used, psi, psi_prime))
        rounding = _ON_PLANE * xp.finfo(u.dtype).eps * (xp.abs(response) + xp.abs(response[:, :1]))
        on_plane = xp.astype(xp.abs(residuals) <= rounding, u.dtype)
        implied = xp.where(scale[:, None] == 0, on_plane, implied)
    usable = xp.all(xp.isfinite(params), axis=-1) & xp.isfinite(scale)
    by_row = {"residuals": residuals, "fitted": fitted, "weights": _weights(data, weights, implied)}
    arrays = {"params": params, "scale": scale, "objective": data.each(xp.nan)}
    arrays |= {key: xp.where(used, x, xp.nan) for key, x in by_row.items()}
    status = xp.where(scale == 0, int(Status.EXACT_FIT), full(scale.shape, 0, scale, xp.int32))
    solution = Solution(**blanked(usable, arrays), **_outcome(usable, status, Status.NON_FINITE))
    method = record.method(loss, name)  # type: ignore[arg-type]
    return _reported(solution.as_fit(data, method, details, initial), "params or scale")


def _equation(
    data: Data, u: Array, used: Array, psi: OfResiduals, psi_prime: OfResiduals
) -> dict[str, Array]:
    xp = namespace(u)
    score, slope = (
        xp.where(
            used, _beside(data, name, x(data.stacked(u)) if callable(x) else x, data.n_rows), 0.0
        )
        for name, x in (("psi", psi), ("psi_prime", psi_prime))
    )
    return {"psi_over_u": xp.where(u == 0, slope, score / u), "psi_prime": slope}


@public
def scatter_fit(
    X: ArrayLike,
    *,
    location: ArrayLike,
    covariance: ArrayLike,
    weights: ArrayLike | None = None,
    name: str | None = None,
    initial: ScatterFit[Array] | None = None,
) -> ScatterFit[Array]:
    """A full result of location and scatter from your own estimates, for one data set or a stack.

    Rows with a missing value are omitted. Outliers are flagged at the chi-square cut-off, with no
    correction for small samples.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data, with more rows than columns.
    location : (..., p) array
        The centre. NaN marks a failed member.
    covariance : (..., p, p) array
        Symmetric and positive definite, and consistent at the normal model. In a stack, a member
        whose matrix is not positive definite gets the status `SINGULAR`.
    weights : (..., n) array, optional
        From 0, for a row that the fit ignores, to 1, which is the default.
    name : str, optional
        The estimator's name in summaries and plots.
    initial : ScatterFit, optional
        The fit that this one was built on.

    Returns
    -------
    ScatterFit

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> X = rx.datasets.bushfire().X
    >>> fit = rx.extend.scatter_fit(X, location=X.mean(axis=0), covariance=np.cov(X.T))
    >>> np.flatnonzero(fit.outliers())
    array([6, 8])
    """
    data = scatter_data(X, "omit")
    dim = data.n_columns
    location = _beside(data, "location", location, dim)
    covariance = _beside(data, "covariance", covariance, dim, dim)
    xp, used = namespace(location), data.flat(data.finite_rows(), 1)
    with numerics(location):
        spread = xp.sqrt(diagonal(covariance))
        correlation = covariance / spread[:, :, None] / spread[:, None, :]
        _refuse(xp.abs(correlation - correlation.mT) > _ASYMMETRY, "covariance must be symmetric.")
        whitener = inverse_cholesky(correlation) / spread[:, None, :]
        flat = xp.zeros_like(location)
        distances = mahalanobis(data.flat(data.X, 2), location, whitener, flat)
        logdet = -2 * xp.sum(xp.log(diagonal(whitener)), axis=-1)
        is_finite = xp.all(xp.isfinite(covariance + location[:, None, :]), axis=(1, 2))
    usable = is_finite & xp.isfinite(logdet)
    by_row = {"distances": distances, "weights": _weights(data, weights, xp.ones_like(distances))}
    arrays = {"location": location, "covariance": covariance, "whitener": whitener}
    arrays |= {"objective": logdet} | {key: xp.where(used, x, xp.nan) for key, x in by_row.items()}
    ok = full(logdet.shape, 0, logdet, xp.int32)
    failure = xp.where(is_finite, ok + int(Status.SINGULAR), int(Status.NON_FINITE))
    solution = ScatterSolution(
        **blanked(usable, arrays), flat=flat, **_outcome(usable, ok, failure)
    )
    fit = solution.as_fit(data, users.SCATTER.method(title=name), Details(), initial)
    return _reported(fit, "location or covariance")


def _beside(data: Data, name: str, value: object, *tail: int) -> Array:
    """A copy of the user's array, in the data's library and dtype, with the members on one axis."""
    x = to_library([to_arrays(**{name: value})[0][0], data.X])[0]
    xp, shape, wanted = namespace(data.X), tuple(x.shape), (*data.stack, *tail)
    if namespace(x) is not xp:
        raise TypeError(f"{name} must be in the array library of X, or in NumPy.")
    if shape not in (wanted, tail):
        raise ValueError(f"{name} must have the shape {wanted}, but has {shape}.")
    return data.flat(xp.astype(x, data.X.dtype, copy=True), len(tail))


def _weights(data: Data, given: ArrayLike | None, implied: Array) -> Array:
    if given is None:
        return implied
    weights = _beside(data, "weights", given, data.n_rows)
    _refuse((weights < 0) | (weights > 1), "weights must be from 0 to 1.")
    return weights


def _refuse(is_wrong: Array, message: str) -> None:
    if not is_traced(is_wrong) and bool(namespace(is_wrong).any(is_wrong)):
        raise ValueError(message)


def _outcome(usable: Array, status: Array, failure: Array) -> dict[str, Array]:
    xp = namespace(usable)
    failure = int(failure) if isinstance(failure, Status) else failure
    return {
        "status": xp.where(usable, status, failure),
        "n_iter": xp.zeros_like(status),
        "usable": usable,
        "collinear_columns": None,
    }


def _reported(fit: Result, estimates: str) -> Result:
    """`fit`, after the error for one that failed, or the warning for a status other than OK."""
    if is_traced(fit.status) or not (statuses := to_host(fit.status)).any():
        return fit
    causes = {
        Status.EXACT_FIT: "the scale is 0",
        Status.SINGULAR: "the covariance is not positive definite",
        Status.NON_FINITE: f"there is NaN or inf in {estimates}",
    }
    status = Status(statuses[statuses != Status.OK][0])
    if statuses.ndim:
        count = f"{np.count_nonzero(statuses):,} of {statuses.size:,}"
        warn(f"{count} fits are not OK. The first is {status.name}: {causes[status]}.")
    elif status == Status.EXACT_FIT:
        warn(f"The fit's status is {status.name}: {causes[status]}.")
    else:
        raise ValueError(f"There is no fit: {causes[status]}.")
    return fit
