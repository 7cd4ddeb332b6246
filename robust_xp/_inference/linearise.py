"""An estimator to first order: how each row moves the coefficients, and their covariance."""

from typing import NamedTuple

from .._backend import Array, clamp, eye, namespace, select
from .._core.models import diagonal
from .basis import Basis, design_of, moments_of, null_space, orthonormal, per_size, pseudo_inverse
from .equations import Equation, ScaleEffect, median_deviation
from .freedom import ByCluster, ByRow, Freedom
from .members import FlatFit

_ALONE_POWER = 64  # of a row's leverage, which is negligible below 0.9


class Linearisation(NamedTuple):
    """Everything is in the `basis`, and in units of the fit's scale."""

    basis: Basis
    row_sizes: Array  # (members, n)
    columns: Array  # (members, k, n): the design, each row times its size
    response: Array  # (members, k, n): the coefficients' move for a score equal to a row's size
    influence: Array  # (members, k, n): the move that each row's own score makes
    covariance: Array
    undetermined: Array  # the projector on the directions that the rows leave free
    unseen: Array  # and on those in which no residual shows the size of the errors
    freedom: Freedom | None = None  # None for n - k degrees of freedom


def linearise(rows: FlatFit, equation: Equation, fit_intercept: bool) -> Linearisation:
    if "intercept_share" in rows.extras and not fit_intercept:
        return through_origin(rows, linearise(rows, equation, True))
    xp = namespace(rows.X)
    row_sizes = xp.maximum(xp.sqrt(xp.abs(equation.slope)), xp.abs(equation.score))
    row_sizes = xp.where(row_sizes > 0, row_sizes, 0.0)
    basis, columns = orthonormal(rows.X, fit_intercept, row_sizes, rows.freq_weights)
    score = per_size(equation.score, row_sizes)
    bread = moments_of(
        columns, rows.counted(per_size(per_size(equation.slope, row_sizes), row_sizes))
    )
    inverse, undetermined = pseudo_inverse(bread)
    scores = columns * score[:, None, :]
    # A one-step estimator stops short of its equation's root, and what is left is an error too.
    left = rows.sum(scores)[..., None] * int(equation.is_one_step)
    meat = rows.counted(scores) @ scores.mT + left @ left.mT

    # A direction that rests on one row, or on equal ones, has no residual. It gets the typical one.
    typical = (rows.dot(equation.score, equation.score) / rows.dot(row_sizes, row_sizes))[
        :, None, None
    ]
    alone = xp.sum(columns**2, axis=1) ** _ALONE_POWER * clamp(1 - score**2 / typical[:, 0, :], 0.0)
    unseen = moments_of(columns, rows.counted(alone))
    unseen = unseen + null_space(meat / typical + unseen)
    meat = meat + typical * unseen
    if equation.scale_effect is not None:
        scores, meat = _with_scale_effect(
            rows, scores, meat, equation.scale_effect, columns, row_sizes
        )
    factor = equation.factor
    if equation.by_spare_rows:
        factor = factor * rows.count / (rows.count - columns.shape[1])
    covariance = inverse @ meat @ inverse * factor[:, None, None]
    if equation.centre_factor is not None:
        # The basis is triangular, so its first coordinate is the fit at the mean row.
        first = eye(columns.shape[1], columns)[:1, :]
        ratio = (equation.centre_factor / equation.factor)[:, None, None]
        covariance = xp.where(first.mT * first > 0, covariance * ratio, covariance)
    response, influence = inverse @ columns, inverse @ scores
    return Linearisation(
        basis, row_sizes, columns, response, influence, covariance, undetermined, unseen
    )


def _with_scale_effect(
    rows: FlatFit, scores: Array, meat: Array, effect: ScaleEffect, columns: Array, row_sizes: Array
) -> tuple[Array, Array]:
    drift = rows.counted(columns) @ per_size(effect.drift, row_sizes)[..., None]
    shared = rows.counted(scores) @ effect.excess[..., None]
    # R's estimate of the variance is low in small samples. It gives way to the plain one where it
    # would leave the covariance indefinite, or nearly so, which a ratio of determinants shows.
    inverse = pseudo_inverse(meat)[0]
    overlap, pull, least = (
        (left.mT @ inverse @ right)[:, 0, 0]
        for left, right in [(drift, shared), (drift, drift), (shared, shared)]
    )
    sound = (1 - overlap) ** 2 + pull * (effect.total_variance - least) > 0.1
    variance = select(sound, effect.total_variance, rows.dot(effect.excess, effect.excess))
    meat = meat - drift @ shared.mT - shared @ drift.mT + variance[:, None, None] * drift @ drift.mT
    return scores - drift * effect.excess[:, None, :], meat


def through_origin(rows: FlatFit, wide: Linearisation) -> Linearisation:
    """`cov_regression` with no intercept: the slopes of the fit with one, plus a share of it."""
    xp = namespace(rows.X)
    basis, columns = orthonormal(rows.X, False, wide.row_sizes, rows.freq_weights)
    directions, sizes = wide.basis.coefficients()
    intercept = directions[:, 0, :, None] * sizes[:, :1, None]
    dropped = 1 - (rows.X @ rows.extras["intercept_share"][..., None])[..., 0]
    dropped = xp.where(wide.row_sizes > 0, dropped * wide.row_sizes, 0.0)
    change = rows.counted(columns) @ (wide.columns - intercept * dropped[:, None, :]).mT
    null = null_space(rows.counted(columns) @ columns.mT)
    moves = change @ wide.response, change @ wide.influence, change @ wide.covariance @ change.mT
    freedom = wide.freedom
    if isinstance(freedom, ByRow):
        freedom = freedom._replace(moves=change @ freedom.moves)
    elif isinstance(freedom, ByCluster):
        freedom = ByCluster(change[:, None, ...] @ freedom.blocks @ change.mT[:, None, ...])
    return Linearisation(basis, wide.row_sizes, columns, *moves, null, null, freedom)


def linearise_pairs(rows: FlatFit, loss: None, n_params: int) -> Linearisation:
    """The rank estimator HBR, whose score is a sum over pairs and whose intercept is a median."""
    xp, fit_intercept = namespace(rows.X), n_params > rows.X.shape[-1]
    u, row_sizes = rows.u, rows.firm_weights
    basis, columns = orthonormal(rows.X, fit_intercept, row_sizes, rows.freq_weights)
    directions, sizes = basis.express(design_of(rows.X, fit_intercept))
    x = xp.where(row_sizes[..., None] > 0, directions * sizes[..., None], 0.0)
    # The basis is triangular, so its first coordinate is the constant and the others are slopes.
    is_constant = eye(n_params, x)[0, :] * int(fit_intercept)
    constant, x = basis.transform[:, :1, :1] / basis.spread[:, :1, None], x * (1 - is_constant)

    trust = xp.where(rows.used > 0, rows.extras["pair_factors"], 0.0)
    pairs = clamp(trust[:, :, None] * trust[:, None, :], high=1.0) * rows.partners
    width = (3 / xp.sqrt(rows.count))[:, None, None]
    scores, bread, n_ties = xp.zeros_like(x), 0.0, 0.0
    for sign in (-1,) if fit_intercept else (-1, 1):
        gaps = u[:, :, None] + sign * u[:, None, :]
        pull, close = pairs * _sign(gaps), pairs * xp.astype(xp.abs(gaps) < width, u.dtype)
        scores = scores + xp.sum(pull, axis=-1, keepdims=True) * x + sign * (pull @ x)
        bread = bread + rows.counted(x.mT) @ (
            xp.sum(close, axis=-1, keepdims=True) * x + sign * (close @ x)
        )
        n_ties = n_ties + rows.sum(xp.sum(close, axis=-1))[:, None, None]
    unit = n_ties / rows.count[:, None, None]
    inverse, undetermined = pseudo_inverse(bread / unit + is_constant[:, None] * is_constant)
    influence = inverse @ scores.mT * (width / unit)
    if fit_intercept:
        of_median = _sign(u) * (median_deviation(rows, 1) / rows.count)[:, None]
        central = rows.counted(xp.astype(xp.abs(u) < 1, u.dtype) * rows.used)
        centre = central[:, None, :] @ x / xp.sum(central, axis=-1)[:, None, None]
        intercept = (of_median[:, None, :] - centre @ influence) / constant
        influence = influence + is_constant[:, None] * intercept
    covariance = (
        rows.counted(influence)
        @ influence.mT
        * (rows.count / (rows.count - n_params))[:, None, None]
    )
    typical = xp.mean(diagonal(covariance), axis=-1)[:, None, None]
    unseen = null_space(covariance / typical)
    covariance = covariance + typical * unseen
    return Linearisation(
        basis, row_sizes, columns, columns, influence, covariance, undetermined, unseen
    )


def _sign(u: Array) -> Array:
    """The sign, but 0 for the ties that the fit itself makes, whatever their rounding error."""
    return clamp(1e3 * u, -1.0, 1.0)
