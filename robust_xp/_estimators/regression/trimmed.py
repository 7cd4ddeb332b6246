"""Least trimmed squares and least median of squares."""

from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, namespace, row_dot
from ..._calibration import variance_factor
from ..._core.criteria import Criterion, TrimmedSum
from ..._core.driver import solve_stack
from ..._core.options import MAX_ITER, search_options, trimming
from ..._core.plans import QUANTILE, TRIMMED, Plan
from ..._core.search import search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws
from ..._data import Data, check_breakdown, regression_data
from ..._losses.chi import chi2_quantile
from ..._results.fit import Method
from ..._results.regression import RegressionFit
from ...tuning import trimming_consistency_factor
from .reweighted import rejection_constants, reweighted_solution
from .solution import Solution, regression_fit, regression_solution, reported, response_unit


class Trimmed(NamedTuple):
    name: str
    criterion: type[Criterion]
    plan: Plan


LTS = Trimmed("lts", TrimmedSum, TRIMMED)
LMS = Trimmed("lms", Criterion, QUANTILE)


def lts_regression(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = True,
    nan_policy: str | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> RegressionFit:
    """Least trimmed squares: minimise the sum of the h smallest squared residuals.

    With ``m = (n + k + 1) // 2``, it covers ``h = floor(2m - n + 2 (n - m) (1 - breakdown))``,
    as in R's ``ltsReg``. Scales are consistent at the normal and corrected for small samples.

    Parameters
    ----------
    X, y, fit_intercept, nan_policy, breakdown, n_subsamples, max_iter, rng
        As in `s_regression`.
    reweight : bool
        Finish with least squares on the rows within 2.24 scales of the raw fit.

    Returns
    -------
    RegressionFit
        The raw fit's `objective` is the trimmed sum. A reweighted fit has the raw one as `initial`.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> round(float(rx.lts_regression(stars.X, stars.y, reweight=False).objective), 6)
    0.836893
    """
    data = regression_data(X, y, fit_intercept, nan_policy)
    return trimmed_fit(LTS, data, breakdown, reweight, n_subsamples, max_iter, rng)


def lms_regression(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = True,
    nan_policy: str | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    rng: Any = 0,
) -> RegressionFit:
    """Least median of squares: minimise the h-th smallest squared residual.

    The best of the subsets' exact fits are refined towards the narrowest band around h rows. The
    raw estimator converges only as ``n^(-1/3)``, so prefer `lts_regression` or `mm_regression`.

    Parameters
    ----------
    X, y, fit_intercept, nan_policy, breakdown, reweight, rng
        As in `lts_regression`, which also defines h.
    n_subsamples : int, optional
        3,000 by default.

    Returns
    -------
    RegressionFit
        The raw fit's `objective` is the h-th smallest squared residual.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.lms_regression(calls.X, calls.y, reweight=False).coef.round(2)
    array([0.12])
    """
    data = regression_data(X, y, fit_intercept, nan_policy)
    return trimmed_fit(LMS, data, breakdown, reweight, n_subsamples, MAX_ITER, rng)


def trimmed_fit(
    kind: Trimmed,
    data: Data,
    breakdown: float,
    reweight: bool,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> RegressionFit:
    breakdown = check_breakdown(breakdown)
    inputs = trimmed_inputs(kind, data, breakdown, reweight)
    options = search_options(data, kind.plan, n_subsamples, max_iter, rng)
    raw, solution = solve_stack(solve_trimmed, data, inputs, kind=kind, **options)
    return trimmed_result(kind, data, inputs, raw, solution, breakdown)


def trimmed_inputs(kind: Trimmed, data: Data, breakdown: float, reweight: bool) -> tuple[Any, ...]:
    """For each member, the trimmed rows, the raw fit's correction, and what reweighting needs."""
    max_rejected, covered = trimming(data, breakdown)

    def variance_per_score(n: Any) -> Any:
        h = covered(n)
        if kind == LTS:
            consistency = trimming_consistency_factor(h / n) / h
        else:
            consistency = 1 / chi2_quantile(np.minimum(h, n - 0.5) / n, 1)
        return consistency * variance_factor(f"{kind.name}_raw", n, data.n_params - 1, breakdown)

    rejection = rejection_constants(data, kind.name, breakdown) if reweight else None
    return max_rejected, data.by_count(variance_per_score), rejection


def trimmed_result(
    kind: Trimmed, data: Data, inputs: Any, raw: Solution, solution: Solution | None, breakdown: Any
) -> RegressionFit:
    raw_method = Method(f"{kind.name}_raw", f"raw {kind.name.upper()}")
    if solution is None:
        return reported(data, raw, raw_method, breakdown=breakdown)
    initial = regression_fit(data, raw, raw_method, breakdown=breakdown)
    method = Method(kind.name, f"reweighted {kind.name.upper()}")
    return reported(data, solution, method, breakdown=breakdown, initial=initial, c=inputs[2][0])


def solve_trimmed(
    standardized: Standardized,
    inputs: tuple[Array, Array, Any],
    draws: Draws,
    *,
    kind: Trimmed,
    max_iter: int,
) -> tuple[Solution, Solution | None]:
    max_rejected, variance_per_score, rejection = inputs
    xp = namespace(max_rejected)
    criterion = kind.criterion(max_rejected)
    model, end = search(standardized, criterion, draws, kind.plan, max_iter)
    weights = criterion.weights(end.squares, end.threshold)
    exact = end.threshold <= model.floor(end.params)
    score = (
        row_dot(weights, xp.minimum(end.squares, end.threshold[..., None]))
        if kind == LTS
        else end.threshold
    )
    scale = xp.sqrt(score * variance_per_score[:, None])
    raw = regression_solution(
        standardized,
        model,
        end.params,
        scale=scale,
        weights=weights,
        objective=xp.where(exact, 0.0, score * response_unit(standardized, model) ** 2),
        exact=exact,
        n_iter=end.n_iter,
        converged=end.converged,
    )
    if rejection is None:
        return raw, None
    scale = xp.where(exact, 0.0, scale)
    return raw, reweighted_solution(
        standardized, model, end.params, scale, rejection, end.converged
    )
