"""Least absolute deviations."""

from dataclasses import replace

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, is_surely_none, namespace, row_sum, solve, sort
from ..._backend.gradients import stop_gradient
from ..._calibration import Calibration, variance_factor
from ..._core.driver import solve_stack
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import Data, check_count, regression_data
from ..._gradients import RegressionEstimate, RegressionSystem, relative
from ..._inference import equations, smoothed
from ..._inference.kinds import Covariances
from ..._record.estimator import AsStart, Estimator
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.l1_solver import least_absolute, solver_bytes
from ._shared.residuals import scale_factor, typical_residual, with_median_intercept
from ._shared.solution import Solution, regression_solution

_MOST_STRETCH_64, _MOST_STRETCH_32 = 1e6, 250.0  # beyond which the normal equations lose the bulk
_ZERO_64, _ZERO_32 = 1e-6, 3e-3  # scales: the solver leaves a residual of 0 no larger
_TIE = 1e-5  # the relative rounding by which the two middle residuals of a median may differ


@public_estimator
def lad_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> RegressionFit[T]:
    """Least absolute deviations: minimise ``sum(|r|)``. It is also called L1 or median regression.

    It resists outliers in y, but one far row of X can carry it away. It is 64% efficient at normal
    errors. Where several hyperplanes share the minimum, one between the extreme ones is returned.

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
    var_weights : (..., n) array, optional
        A row's error variance is proportional to 1 over its weight, as with R's ``weights``.
        Residuals keep the units of y. A weight of 0 omits the row.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    max_iter : int
        The most steps that an iteration may take.

    Returns
    -------
    RegressionFit
        Its `objective` is the sum. Its `scale` is 1.4826 times the median ``|r|``, without the k
        smallest, and its `weights` are ``min(1, scale / |r|)``.

    See Also
    --------
    m_regression : More efficient at normal errors.
    mm_regression : High breakdown and high efficiency together.

    References
    ----------
    Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise: computability
    of squared-error versus absolute-error estimators. *Statistical Science* 12, 279-300.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> round(float(rx.lad_regression(calls.X, calls.y).objective), 2)
    84.4
    """
    return lad_fit(
        regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights), max_iter
    )


def lad_fit(data: Data, max_iter: int = MAX_ITER) -> RegressionFit[Array]:
    solution = solve_stack(
        _solve,
        data,
        scale_factor(data, LAD, 0.0),
        bytes_each=solver_bytes(data.n_rows, data.n_params),
        max_iter=check_count("max_iter", max_iter),
    )
    return reported(data, solution, LAD.method())


def _solve(standardized: Standardized, factor: Array, _: None, *, max_iter: int) -> Solution:
    return lad_solution(standardized, factor, max_iter)[0]


def lad_solution(
    standardized: Standardized, factor: Array, max_iter: int
) -> tuple[Solution, Array]:
    """The solution, and its parameters in the standardised model."""
    xp, model = namespace(factor), standardized.model
    if not is_surely_none(standardized.shrinkage != 1):
        # A row's pull grows with its distance, so far rows go back out as far as precision allows.
        stretch = clamp(
            1 / standardized.shrinkage,
            high=_MOST_STRETCH_64 if factor.dtype == xp.float64 else _MOST_STRETCH_32,
        )
        model = replace(model, columns=model.columns * stretch[:, None, :])
    params, n_iter, converged = least_absolute(model, max_iter)
    if standardized.sample.X.shape[-1] == 0:  # of all the medians of an even number, the usual one
        params = with_median_intercept(standardized, params)
    solution = median_solution(standardized, params, factor, n_iter=n_iter, converged=converged)
    total = row_sum(standardized.rows.counted(standardized.kept(xp.abs(solution.residuals))))
    return solution._replace(objective=total), params


def median_solution(
    standardized: Standardized, params: Array, factor: Array, **progress: Array
) -> Solution:
    """The solution for an estimator with no scale or weights of its own."""
    xp = namespace(params)
    typical, exact = typical_residual(standardized, params)
    scale = typical * factor[:, None]
    # min(1, s / |r|). Where s is 0 the fit is exact, and gets other weights.
    weights = scale[..., None] / xp.maximum(
        xp.abs(standardized.model.residuals(params)), scale[..., None]
    )
    solution = regression_solution(
        standardized,
        standardized.model,
        params,
        scale=scale,
        weights=weights,
        objective=scale,
        exact=exact,
        **progress,
    )
    return solution._replace(objective=solution.scale)


def _as_start(
    data: Data, breakdown: float, n_subsamples: int | None, max_iter: int, rng: Seed
) -> RegressionFit[Array]:
    return lad_fit(data, max_iter)


def _root(system: RegressionSystem) -> RegressionEstimate:
    """The hyperplane through its k nearest rows, and a scale from the median of the other ``|r|``.

    If fewer than k residuals are 0, the minimum is not unique, and no equation says which was
    returned. The exception is the median of an even number, which lies midway between two rows.
    """
    xp, k, data = namespace(system.scale), system.n_params, system.fit.data
    sizes = xp.where(system.used, xp.abs(stop_gradient(system.residuals())), xp.inf)
    zero = _ZERO_64 if sizes.dtype == xp.float64 else _ZERO_32
    kth = sort(sizes)[..., k - 1]
    basis = xp.astype(sizes <= kth[..., None] * (1 + _TIE), sizes.dtype)
    is_vertex = (kth <= zero) | _is_strict_minimum(system, basis)
    system.require(is_vertex | system.exact | (data.n_columns == 0))
    if data.n_columns == 0:  # the two middle values count alike, however often each is there
        above = xp.astype(system.residuals() > 0, sizes.dtype)
        sides = basis * above, basis * (1 - above)
        basis = sum(x / clamp(xp.sum(x, axis=-1, keepdims=True), 1.0) for x in sides)
    params = system.least_squares(basis)[0]

    residuals = system.residuals(params)
    factor = system.by_count(lambda n: variance_factor(LAD.calibration, n, data.n_columns, 0.0))
    s = relative(system.middle(xp.abs(residuals), k) * xp.sqrt(factor))
    ratios = xp.abs(residuals) / s[..., None]
    total = system.scale * xp.sum(system.counts * xp.abs(residuals), axis=-1)
    return RegressionEstimate(
        params, system.scale * s, 1 / xp.where(ratios > 1, ratios, 1.0), total
    )


def _is_strict_minimum(system: RegressionSystem, basis: Array) -> Array:
    """Whether ``sum(f sign(r) x) = 0`` holds with ``|sign(r)| < 1`` in the rows of `basis`.

    Along a nearly flat edge the solver stops short of the vertex, which this still identifies.
    """
    xp = namespace(basis)
    x, f, r = map(stop_gradient, (system.whitened, system.counts, system.residuals()))
    pull = (((1 - basis) * f * xp.sign(r))[..., None, :] @ x)[..., 0, :]
    own = basis[..., None] * x
    multipliers = (own @ solve(own.mT @ own, pull)[..., None])[..., 0]
    margin = xp.finfo(x.dtype).eps ** 0.5  # a flat edge has a sign of 1, but for rounding
    return xp.all(xp.abs(multipliers) <= (1 - margin) * f, axis=-1)


LAD = Estimator(
    "lad_regression",
    "LAD",
    lad_regression,
    calibration=Calibration("lad_regression", corrects_scale=True),
    covariances=Covariances({"iid": equations.lad_iid}, equation=smoothed.lad_equation),
    start=AsStart("lad", _as_start, high_breakdown=False, root=_root),
)
