"""Which covariances each estimator has, and what they need to know beyond the fit's own arrays."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from .._backend import (
    Array,
    arange,
    clamp,
    constant,
    full,
    namespace,
    numerics,
    row_dot,
    to_library,
)
from .._data import check_choice
from .._losses import Loss
from .._losses.chi import chi2_quantile
from . import equations
from .basis import design_of
from .equations import Equation
from .linearise import Linearisation, linearise, linearise_pairs
from .members import Members, members_of

if TYPE_CHECKING:
    from .._results.regression import RegressionFit

Formula = Callable[[Members, Any, int], Equation]

S_METHODS = ("s_regression", "s_regression_n")
_M_KINDS = {"iid": equations.m_iid, "normal": equations.at_normal}
_REWEIGHTED = {"normal": equations.reweighted, "least_squares": equations.least_squares}
_SMOOTH_SCATTER = {"sandwich": equations.scatter_sandwich, "normal": equations.scatter_normal}

# The first kind is the default. None stands for a sum over pairs of rows.
_KINDS: dict[str, dict[str, Formula | None]] = {
    **{
        name: {**_M_KINDS, "iid": equations.s_iid, "sandwich": equations.s_sandwich}
        for name in S_METHODS
    },
    "mm_regression": {"sandwich": equations.mm_sandwich, **_M_KINDS},
    "m_regression": {**_M_KINDS, "sandwich": equations.m_sandwich},
    "gm_mallows": {"sandwich": equations.mallows},
    "gm_schweppe": {"sandwich": equations.schweppe},
    "gm_krasker_welsch": {"sandwich": equations.schweppe},
    "hbr_regression": {"sandwich": None},
    "lad_regression": {"iid": equations.lad_iid},
    **{name: {**_REWEIGHTED} for name in ("lts", "lms", "reweighted_regression")},
}
_REASONS = {
    "lms_raw": "It converges at the rate n^(-1/3), to a limit that is not normal.",
    "lts_raw": "Its variance nears its limit too slowly for that to be of use.",
    "repeated_median": "Its distribution nears its normal limit too slowly for that to be of use.",
}
_TRIMMED = ("lts_raw", "lms_raw", "mcd_raw", "mve_raw")
_REWEIGHTED_SCATTER = ("mcd", "mve", "reweighted_covariance")
_GROSS_LEVEL = 0.9999  # rows beyond this quantile are outliers, and not part of the model's tail
# A reweighted standard error changes by under 3% as this goes from 0.3 to 1.
_EFFICIENCY_IF_UNKNOWN = 0.6


class Kind(NamedTuple):
    """One covariance of one estimator. It is hashable, so that it can key compiled code."""

    name: str
    formula: Formula | None
    loss: Loss | None

    def linearise(self, rows: Members, fit_intercept: bool) -> Linearisation:
        if "leverage_weights" in rows.details:
            rows = rows.drawn_in(fit_intercept)
        if self.formula is None:
            return linearise_pairs(rows, fit_intercept)
        equation = self.formula(rows, self.loss, rows.X.shape[-1] + fit_intercept)
        return linearise(rows, equation, fit_intercept)

    def bytes_each(self, fit: "RegressionFit") -> int:
        return 48 * fit._X.shape[-2] ** 2 if self.formula is None else 0


def kind_of(fit: "RegressionFit", name: str | None = None) -> Kind | None:
    """The covariance called `name`, by default the estimator's first; None if it has none."""
    kinds, loss = _KINDS.get(fit._method.name, {}), fit._method.loss
    if fit._method.name == "cov_regression":
        scatter = fit.initial._method.name
        if scatter.startswith(("s_covariance", "mm_covariance")):
            kinds = {**_SMOOTH_SCATTER}
        elif scatter in ("m_covariance_cauchy", "m_covariance_student"):
            kinds, loss = {"sandwich": equations.scatter_sandwich}, None
        elif scatter in _REWEIGHTED_SCATTER:
            kinds = {**_REWEIGHTED}
    if not kinds:
        return None
    name = next(iter(kinds)) if name is None else name
    check_choice("kind", name, kinds)
    return Kind(name, kinds[name], loss)


def why_none(fit: "RegressionFit") -> str:
    """Why an estimator has no covariance, and what to use instead."""
    if fit._method.name == "cov_regression":
        return (
            f"Regression from the {fit.initial._method.title} covariance has no usual standard "
            "errors. Use the default scatter, mm_covariance or the reweighted mcd."
        )
    reason = _REASONS.get(fit._method.name, "No formula for them is known.")
    return (
        f"The {fit._method.title} estimator has no valid standard errors. {reason} Pass the fit to "
        "mm_regression as initial."
    )


def members_for(fit: "RegressionFit", **more: Array) -> Members:
    """The fit as flat arrays, with the details that its covariances need."""
    name = fit._method.name
    with numerics(fit.scale):
        if name == "mm_regression":
            params = to_library([fit.initial.params, fit.params])[0]
            params = namespace(params).astype(params, fit.params.dtype)
            first = design_of(fit._X, fit._fit_intercept) @ params[..., None]
            more["initial_residuals"] = fit._y - first[..., 0]
        elif name in ("lts", "lms", "reweighted_regression"):
            more["inflation"] = _inflation(fit._details["c"], _efficiency(fit.initial, 1, 1), 1)
        elif name == "cov_regression":
            more.update(_of_scatter(fit.initial, fit._fit_intercept))
        return members_of(fit, **more)


def _of_scatter(joint: Any, fit_intercept: bool) -> dict[str, Array]:
    whitener, dim = joint._whitener, joint.location.shape[-1]
    details = {"distances": joint.distances, "scatter_scale": 1 / whitener[..., -1, -1]}
    details["scatter_df"] = joint._details.get("df", full(joint.status.shape, 1.0, whitener))
    if joint._method.name in _REWEIGHTED_SCATTER:
        cutoff = _effective_cutoff(joint, dim)
        # The slopes are off-diagonal elements, whose moments have two more degrees of freedom.
        for name, dof in (("centre_inflation", dim), ("inflation", dim + 2)):
            details[name] = _inflation(cutoff, _efficiency(joint.initial, dim, dof), dof)
    elif "c" in joint._details:
        details["scatter_c"] = joint._details["c"]
    if not fit_intercept:
        centre = row_dot(whitener[..., :-1, :-1], joint.location[..., None, :-1])
        share = row_dot(whitener[..., :-1, :-1].mT, centre[..., None, :])
        details["intercept_share"] = share / (1 + row_dot(centre, centre))[..., None]
    return details


def _effective_cutoff(joint: Any, dim: int) -> Array:
    """The cut-off that would reject as many regular rows as this reweighting did.

    It tends to the nominal one, but in a finite sample the first fit's error rejects more.
    """
    xp = namespace(joint.distances)
    kept = joint.weights > 0
    regular = kept | (joint.distances**2 <= float(chi2_quantile(_GROSS_LEVEL, dim)))
    n_kept, n_regular = (
        xp.sum(xp.astype(x, joint.weights.dtype), axis=-1) for x in (kept, regular)
    )
    return _tabulated(
        lambda share: chi2_quantile(share * _GROSS_LEVEL, dim) ** 0.5, n_kept / n_regular, 1.0
    )


def _efficiency(fit: Any, dim: int, dof: int) -> Array:
    """The efficiency at normal data. LMS and MVE have none, and borrow that of LTS and MCD."""
    breakdown = fit._details["breakdown"]
    if fit._method.name in _TRIMMED:
        return _tabulated(
            lambda b: special.chdtr(dof + 2, chi2_quantile(1 - b, dim)), breakdown, 0.5
        )
    return fit._details.get("efficiency", full(breakdown.shape, _EFFICIENCY_IF_UNKNOWN, breakdown))


def _inflation(cutoff: Array, efficiency: Array, dof: int) -> Array:
    """The asymptotic variance after rejection at `cutoff`, over that which least squares reports.

    The influence function is that of the rows kept, plus a share of the first fit's.
    """
    kept, second = (
        _tabulated(lambda c, df=df: special.chdtr(df, c**2), cutoff, dof**0.5 + 7)  # type: ignore[misc]
        for df in (dof, dof + 2)
    )
    share = 1 - second / kept
    return second / kept + 2 * share + kept * share**2 / efficiency


def _tabulated(function: Callable[[np.ndarray], np.ndarray], x: Array, stop: float) -> Array:
    """A smooth host function on ``[0, stop]`` at `x`, by interpolation."""
    xp, size = namespace(x), 2000
    table = constant(function(np.linspace(0, stop, size + 1)), x)
    place = xp.reshape(clamp(xp.where(x > 0, x, 0.0) * (size / stop), high=size), (-1,))
    below = clamp(xp.floor(place), high=size - 1)
    low, high = (xp.take(table, xp.astype(below + i, arange(1, x).dtype), axis=0) for i in (0, 1))
    return xp.reshape(low + (place - below) * (high - low), x.shape)
