"""Covariances after hard rejection, which allow for the first fit's part in choosing the rows."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._backend import Array, arange, clamp, constant, full, is_surely_none, namespace
from .._losses.chi import chi2_quantile
from .._record.record import FitRecord, RegressionRecord
from . import equations, smoothed
from .kinds import Covariances

# A reweighted standard error changes by under 3% as this goes from 0.3 to 1.
_EFFICIENCY_IF_UNKNOWN = 0.6
_TABLE_STEPS = 2000  # special functions are interpolated, since not every backend has them
_NO_TAIL = 7  # so far beyond the root of its degrees of freedom, a chi law has no mass left


def trimmed_efficiency(breakdown: Array, dim: int, dof: int) -> Array:
    """``P(chi2[dof + 2] < q)``, for the ``1 - breakdown`` quantile q of ``chi2[dim]``.

    It is the efficiency of LTS and MCD at normal data. LMS and MVE converge more slowly than
    ``sqrt(n)``, and borrow it.
    """
    return tabulated(lambda b: special.chdtr(dof + 2, chi2_quantile(1 - b, dim)), breakdown, 0.5)


def inflation(reweighted: FitRecord, cutoff: Array, dim: int, dof: int) -> Array:
    """The asymptotic variance after rejection at `cutoff`, over that which least squares reports.

    With ``p = P(chi2[dof] < cutoff^2)``, m the same for ``dof + 2``, and ``a = 1 - m / p``, the
    influence function is that of the rows kept plus a times that of the first fit. So the ratio is
    ``m / p + 2 a + p a^2 / efficiency``.
    """
    assert reweighted.initial is not None
    kept, second = (
        tabulated(lambda c, df=df: special.chdtr(df, c**2), cutoff, dof**0.5 + _NO_TAIL)  # type: ignore[misc]
        for df in (dof, dof + 2)
    )
    share = 1 - second / kept
    return second / kept + 2 * share + kept * share**2 / _efficiency(reweighted.initial, dim, dof)


def _efficiency(fit: FitRecord, dim: int, dof: int) -> Array:
    breakdown, efficiency = fit.details.breakdown, fit.details.efficiency
    if fit.estimator.efficiency is not None:
        return fit.estimator.efficiency(breakdown, dim, dof)
    if efficiency is None:
        return full(breakdown.shape, _EFFICIENCY_IF_UNKNOWN, breakdown)
    return efficiency


def tabulated(function: Callable[[np.ndarray], np.ndarray], x: Array, stop: float) -> Array:
    """A smooth host function on ``[0, stop]`` at `x`, by interpolation."""
    xp, size = namespace(x), _TABLE_STEPS
    place = xp.reshape(clamp(xp.where(x > 0, x, 0.0) * (size / stop), high=size), (-1,))
    below = clamp(xp.floor(place), high=size - 1)
    nodes, places = np.linspace(0, stop, size + 1), xp.astype(below, arange(1, x).dtype)
    if is_surely_none(places != places[0]):  # one interval, so the rest of the table is not needed
        nodes, places = nodes[places[0] : places[0] + 2], xp.zeros_like(places)
    table = constant(function(nodes), x)
    low, high = (xp.take(table, places + i, axis=0) for i in (0, 1))
    return xp.reshape(low + (place - below) * (high - low), x.shape)


def _inputs(fit: RegressionRecord) -> dict[str, Array]:
    return {"inflation": inflation(fit, fit.details.c, 1, 1)}


AFTER_REJECTION = Covariances(
    {"normal": equations.reweighted, "least_squares": equations.least_squares},
    _inputs,
    equation=smoothed.after_rejection,
)
