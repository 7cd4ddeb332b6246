"""The minimum covariance determinant and the minimum volume ellipsoid."""

from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, namespace
from ..._calibration import variance_factor
from ..._core.criteria import Criterion, TrimmedSum
from ..._core.driver import solve_stack
from ..._core.options import MAX_ITER, search_options, trimming
from ..._core.plans import QUANTILE, TRIMMED, Plan
from ..._core.search import search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws
from ..._data import Data, check_breakdown, scatter_data
from ..._losses.chi import chi2_quantile
from ..._results.fit import Method
from ..._results.scatter import ScatterFit
from ...tuning import trimming_consistency_factor
from .reweighted import rejection_factor, reweighted_solution
from .solution import Solution, reported, scatter_fit, scatter_solution


class Trimmed(NamedTuple):
    name: str
    criterion: type[Criterion]
    plan: Plan


MCD = Trimmed("mcd", TrimmedSum, TRIMMED)
MVE = Trimmed("mve", Criterion, QUANTILE)


def mcd(
    X: Any,
    *,
    nan_policy: str | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> ScatterFit:
    """The minimum covariance determinant: the h rows whose covariance has the least determinant.

    With ``m = (n + p + 1) // 2``, it covers ``h = floor(2m - n + 2 (n - m) (1 - breakdown))``,
    as in R's ``covMcd``. Covariances are consistent at the normal and corrected for small samples.

    Parameters
    ----------
    X, nan_policy, breakdown, n_subsamples, max_iter, rng
        As in `s_covariance`.
    reweight : bool
        Finish with the mean and covariance of the rows within the raw fit's 97.5% ellipsoid.

    Returns
    -------
    ScatterFit
        The raw fit's `objective` is the log-determinant of the h rows' covariance, with divisor
        h - 1 and no correction. A reweighted fit has the raw one as `initial`.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(float(rx.mcd(rx.datasets.bushfire().X, reweight=False).objective), 5)
    18.13581
    """
    data = scatter_data(X, nan_policy)
    return trimmed_fit(MCD, data, breakdown, reweight, n_subsamples, max_iter, rng)


def mve(
    X: Any,
    *,
    nan_policy: str | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    rng: Any = 0,
) -> ScatterFit:
    """The minimum volume ellipsoid that covers h rows.

    The best of the subsets' ellipsoids are refined towards the smallest one around their h rows.
    The raw estimator converges only as ``n^(-1/3)``, so prefer `mcd` or `s_covariance`.

    Parameters
    ----------
    X, nan_policy, breakdown, reweight, rng
        As in `mcd`, which also defines h.
    n_subsamples : int, optional
        3,000 by default.

    Returns
    -------
    ScatterFit
        The raw fit's `objective` is the log-determinant of the matrix under which the h-th smallest
        distance is 1. A reweighted fit has the raw one as `initial`.

    Examples
    --------
    >>> import robust_xp as rx
    >>> bool(rx.mve(rx.datasets.hbk().X).outliers()[:14].all())
    True
    """
    data = scatter_data(X, nan_policy)
    return trimmed_fit(MVE, data, breakdown, reweight, n_subsamples, MAX_ITER, rng)


def trimmed_fit(
    kind: Trimmed,
    data: Data,
    breakdown: float,
    reweight: bool,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> ScatterFit:
    breakdown = check_breakdown(breakdown)
    inputs = trimmed_inputs(kind, data, breakdown, reweight)
    options = search_options(data, kind.plan, n_subsamples, max_iter, rng)
    raw, solution = solve_stack(solve_trimmed, data, inputs, kind=kind, **options)
    return trimmed_result(kind, data, inputs, raw, solution, breakdown)


def trimmed_inputs(kind: Trimmed, data: Data, breakdown: float, reweight: bool) -> tuple[Any, ...]:
    """For each member, the trimmed rows, the raw fit's correction, and what reweighting needs."""
    dim = data.n_columns
    max_rejected, covered = trimming(data, breakdown)

    def correction(n: Any) -> Any:
        if kind == MCD:
            consistency = trimming_consistency_factor(covered(n) / n, dim=dim)
        else:
            consistency = 1 / chi2_quantile(np.minimum(covered(n), n - 0.5) / n, dim)
        return consistency * variance_factor(f"{kind.name}_raw", n, dim, breakdown)

    rejection = rejection_factor(data, kind.name, breakdown) if reweight else None
    return max_rejected, data.by_count(correction), rejection


def trimmed_result(
    kind: Trimmed, data: Data, inputs: Any, raw: Solution, solution: Solution | None, breakdown: Any
) -> ScatterFit:
    raw_method = Method(f"{kind.name}_raw", f"raw {kind.name.upper()}")
    if solution is None:
        return reported(data, raw, raw_method, breakdown=breakdown)
    initial = scatter_fit(data, raw, raw_method, breakdown=breakdown)
    method = Method(kind.name, f"reweighted {kind.name.upper()}")
    return reported(data, solution, method, breakdown=breakdown, initial=initial)


def solve_trimmed(
    standardized: Standardized,
    inputs: tuple[Array, Array, Any],
    draws: Draws,
    *,
    kind: Trimmed,
    max_iter: int,
) -> tuple[Solution, Solution | None]:
    max_rejected, correction, rejection = inputs
    xp = namespace(max_rejected)
    dim = standardized.sample.X.shape[-1]
    criterion = kind.criterion(max_rejected)
    model, end = search(standardized, criterion, draws, kind.plan, max_iter)
    weights = standardized.kept(criterion.weights(end.squares, end.threshold))
    if kind == MCD:
        n_covered = xp.sum(weights, axis=-1)
        params, uncorrected = model.fit(weights), n_covered / (n_covered - 1)
    else:
        params, uncorrected = end.params, end.threshold / model.shape(end.params).volume
    raw = scatter_solution(
        standardized,
        model,
        params,
        factor=uncorrected * correction[:, None],
        weights=weights,
        n_iter=end.n_iter,
        converged=end.converged,
    )
    raw = raw._replace(objective=raw.objective - dim * xp.log(correction))
    if rejection is None:
        return raw, None
    kept = raw.distances**2 <= float(chi2_quantile(0.975, dim))
    return raw, reweighted_solution(standardized, model, kept, rejection, end.converged)
