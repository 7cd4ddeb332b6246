"""How far out each row of X is, for the estimators that bound the influence of leverage."""

from dataclasses import replace
from typing import NamedTuple

from ...._backend import Array, clamp, full, namespace, select
from ...._core.driver import solve_stack
from ...._core.options import MAX_ITER
from ...._core.standardize import Standardized
from ...._data import Data, inner_fit
from ...._losses.chi import chi2_quantile
from ...._results.scatter import mahalanobis
from ...._util.status import Status
from ...._util.types import Seed
from ...problem import solve_problem
from ...scatter.mcd import mcd_problem

# With this share of the rows at one value, the MCD all but leaves out the other values.
_MOST_TIED = 0.4
_FULL_WEIGHT = 0.95  # the share of normal rows that keep a leverage weight of 1


class Ellipsoid(NamedTuple):
    """Each member's reweighted MCD of X, and whether it has full rank."""

    location: Array
    whitener: Array
    regular: Array


class Measured(NamedTuple):
    """The squared distances themselves, for rows that variance weights have since scaled."""

    squares: Array


Leverage = Ellipsoid | Measured | None


def design_ellipsoid(data: Data, breakdown: float, n_subsamples: int | None, rng: Seed) -> Leverage:
    if data.unscaled is not None and data.unscaled.fit_intercept:  # scaled rows have no centre
        ellipsoid = design_ellipsoid(data.unscaled, breakdown, n_subsamples, rng)
        return solve_stack(_measure, data.unscaled, ellipsoid)
    if data.n_columns == 0 or data.n_rows < data.n_columns + 2:
        return None
    predictors = Data(data.X, None, data.valid, True, data.labels, data.freq_weights)
    units = predictors.stacked(solve_stack(_safe_units, predictors))
    predictors = replace(predictors, X=data.X / units)
    with inner_fit():
        problem = mcd_problem(predictors, breakdown, reweight=True)
        fit = solve_problem(predictors, problem, n_subsamples, MAX_ITER, rng)
    regular = (fit.status == int(Status.OK)) | (fit.status == int(Status.MAX_ITER))
    location, whitener = fit.location * units[..., 0, :], fit._record.whitener / units
    return Ellipsoid(data.flat(location, 1), data.flat(whitener, 2), data.flat(regular))


def _safe_units(standardized: Standardized, *_: None) -> Array:
    """1 for each column, or its spread if a variance might lie outside the range of the dtype."""
    spread = standardized.spread[:, None, 1:]
    xp = namespace(spread)
    bound = float(xp.finfo(spread.dtype).max) ** 0.25
    return xp.where((spread > bound) | (spread < 1 / bound), spread, 1.0)


def _measure(standardized: Standardized, ellipsoid: Leverage, _: None) -> Measured:
    return Measured(squared_leverage(standardized, ellipsoid))


def squared_leverage(standardized: Standardized, ellipsoid: Leverage) -> Array:
    """The squared robust distances ``(members, 1, n)`` of the rows of X as the model holds them.

    The MCD fails on dummy columns and heavy ties. The standardised coordinates then stand in: they
    whiten the covariance in which rows far from the coordinatewise median have little weight. It
    is singular only if X is, and its breakdown point is one half, but it is not affine equivariant.
    """
    if isinstance(ellipsoid, Measured):
        return ellipsoid.squares
    xp = namespace(standardized.centre)
    fallback = xp.sum(standardized.model.columns[:, standardized.of_X, :] ** 2, axis=1)
    if ellipsoid is None:
        return fallback[:, None, :]
    location, whitener, regular = ellipsoid
    centre, spread = (
        standardized.centre[:, standardized.of_X],
        standardized.spread[:, standardized.of_X],
    )
    distances = mahalanobis(
        standardized.standard[:, standardized.of_X, :].mT,
        (location - centre) / spread,
        whitener * spread[:, None, :],
        full(location.shape, 0.0, location),
    )
    regular = regular & xp.all(standardized.tied_share < _MOST_TIED, axis=-1)
    return select(regular, distances**2, fallback)[:, None, :]


def leverage_weights(standardized: Standardized, ellipsoid: Leverage) -> Array:
    """``min(1, b / d^2)``, where b is the 95% quantile of chi-square."""
    dim = standardized.sample.X.shape[-1] - isinstance(ellipsoid, Measured)  # less the scaled 1
    bound = float(chi2_quantile(_FULL_WEIGHT, max(dim, 1)))
    return 1 / clamp(squared_leverage(standardized, ellipsoid) / bound, 1.0)
