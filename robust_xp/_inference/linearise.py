"""An estimator to first order: ``estimate - truth = sum(f_i)``, with the covariance of that sum.

The influence values are ``f_i = B^-1 score_i x_i``. See `equations` for the bread B.
"""

from typing import NamedTuple

from .._backend import Array, clamp, eye, namespace, select
from .._core.models import diagonal
from .basis import Basis, design_of, moments_of, null_space, orthonormal, per_size, pseudo_inverse
from .equations import Equation, ScaleEffect, median_deviation
from .freedom import ByCluster, ByRow, ByWindow, Freedom, TwoWay
from .members import FlatFit

_ALONE_POWER = 64  # h^64 is a smooth indicator of a leverage h near 1: it is negligible below 0.9
_LEAST_DETERMINANT_RATIO = 0.1  # of the meat with the scale's effect to that without
_PAIR_BANDWIDTH = 3.0  # in scales, times n^(-1/2)
_SIGN_STEEPNESS = 1e3  # residuals within 1e-3 scales of each other count as tied


class Linearisation(NamedTuple):
    """Everything is in the `basis`, and in units of the fit's scale."""

    basis: Basis
    row_sizes: Array  # (members, n)
    columns: Array  # (members, k, n): the design, each row times its size
    response: Array  # (members, k, n): B^-1 columns, the effect of a score of one row size
    influence: Array  # (members, k, n): the influence values f_i
    covariance: Array
    undetermined: Array  # the projector on the directions that the rows leave free
    no_residual: Array  # and on those in which no residual shows the size of the errors
    freedom: Freedom | None = None  # None for n - k degrees of freedom


def linearise(flat: FlatFit, equation: Equation, fit_intercept: bool) -> Linearisation:
    """The plain sandwich ``factor B^-1 M B^-1``.

    A one-step estimator adds ``g g'`` to M, for the sum g of its scores, which is not 0.
    """
    if flat.intercept_share is not None and not fit_intercept:
        return through_origin(flat, linearise(flat, equation, True))
    xp = namespace(flat.X)
    row_sizes = xp.maximum(xp.sqrt(xp.abs(equation.slope)), xp.abs(equation.score))
    row_sizes = xp.where(row_sizes > 0, row_sizes, 0.0)
    basis, columns = orthonormal(flat.X, fit_intercept, row_sizes, flat.freq_weights)
    score = per_size(equation.score, row_sizes)
    bread = moments_of(
        columns, flat.counted(per_size(per_size(equation.slope, row_sizes), row_sizes))
    )
    inverse, undetermined = pseudo_inverse(bread)
    scores = columns * score[:, None, :]
    meat = flat.counted(scores) @ scores.mT
    if equation.is_one_step:
        total = flat.sum(scores)[..., None]
        meat = meat + total @ total.mT

    # A direction that rests on one row, or on equal ones, has no residual. It gets the mean square.
    typical = (flat.dot(equation.score, equation.score) / flat.dot(row_sizes, row_sizes))[
        :, None, None
    ]
    alone = xp.sum(columns**2, axis=1) ** _ALONE_POWER * clamp(1 - score**2 / typical[:, 0, :], 0.0)
    no_residual = moments_of(columns, flat.counted(alone))
    no_residual = no_residual + null_space(meat / typical + no_residual)
    meat = meat + typical * no_residual
    if equation.scale_effect is not None:
        scores, meat = _with_scale_effect(
            flat, scores, meat, equation.scale_effect, columns, row_sizes
        )
    factor = equation.factor
    if equation.by_spare_rows:
        factor = factor * flat.count / (flat.count - columns.shape[1])
    covariance = inverse @ meat @ inverse * factor[:, None, None]
    if equation.centre_factor is not None:
        # The basis is triangular, so its first coordinate is the fit at the mean row.
        first = eye(columns.shape[1], columns)[:1, :]
        ratio = (equation.centre_factor / equation.factor)[:, None, None]
        covariance = xp.where(first.mT * first > 0, covariance * ratio, covariance)
    response, influence = inverse @ columns, inverse @ scores
    return Linearisation(
        basis, row_sizes, columns, response, influence, covariance, undetermined, no_residual
    )


def _with_scale_effect(
    flat: FlatFit, scores: Array, meat: Array, effect: ScaleEffect, columns: Array, row_sizes: Array
) -> tuple[Array, Array]:
    """The scores ``s_i - a e_i`` and their meat ``M - a b' - b a' + v a a'``, as in ``lmrob``.

    Here ``a = sum(drift x)``, e is the excess of the scale's loss, ``b = sum(s_i e_i)``, and v is
    the variance of ``sum(e_i)``.
    """
    drift = flat.counted(columns) @ per_size(effect.drift, row_sizes)[..., None]
    shared = flat.counted(scores) @ effect.excess[..., None]
    # R's estimate of v is low in small samples, and can leave the meat indefinite. If the ratio of
    # the determinants after and before the update is small, use sum(e_i^2) instead.
    inverse = pseudo_inverse(meat)[0]
    ab, aa, bb = (
        (left.mT @ inverse @ right)[:, 0, 0]
        for left, right in [(drift, shared), (drift, drift), (shared, shared)]
    )
    is_definite = (1 - ab) ** 2 + aa * (effect.total_variance - bb) > _LEAST_DETERMINANT_RATIO
    variance = select(is_definite, effect.total_variance, flat.dot(effect.excess, effect.excess))
    meat = meat - drift @ shared.mT - shared @ drift.mT + variance[:, None, None] * drift @ drift.mT
    return scores - drift * effect.excess[:, None, :], meat


def through_origin(flat: FlatFit, wide: Linearisation) -> Linearisation:
    """The linearisation of the slopes ``b + a intercept_share``, from that of the fit (a, b)."""
    assert flat.intercept_share is not None
    xp = namespace(flat.X)
    basis, columns = orthonormal(flat.X, False, wide.row_sizes, flat.freq_weights)
    directions, sizes = wide.basis.coefficients()
    intercept = directions[:, 0, :, None] * sizes[:, :1, None]
    dropped = 1 - (flat.X @ flat.intercept_share[..., None])[..., 0]
    dropped = xp.where(wide.row_sizes > 0, dropped * wide.row_sizes, 0.0)
    change = flat.counted(columns) @ (wide.columns - intercept * dropped[:, None, :]).mT
    null = null_space(flat.counted(columns) @ columns.mT)
    moves = change @ wide.response, change @ wide.influence, change @ wide.covariance @ change.mT
    freedom = wide.freedom
    if isinstance(freedom, ByRow | ByWindow):
        freedom = freedom._replace(moves=change @ freedom.moves)
    elif isinstance(freedom, ByCluster | TwoWay):
        freedom = freedom.changed(change)
    return Linearisation(basis, wide.row_sizes, columns, *moves, null, null, freedom)


def linearise_pairs(flat: FlatFit, loss: None, n_params: int) -> Linearisation:
    """The sandwich of HBR, whose score is a U-statistic and whose intercept is a median.

    For pair weights w, row i has the score ``sum_j w_ij sign(u_i - u_j) (x_i - x_j)``. The bread is
    its derivative, with a uniform kernel of half-width ``3 / sqrt(n)`` for that of the sign.
    Without an intercept, the sums ``u_i + u_j`` count too.
    """
    xp, fit_intercept = namespace(flat.X), n_params > flat.X.shape[-1]
    u, row_sizes = flat.u, flat.kept_weights
    basis, columns = orthonormal(flat.X, fit_intercept, row_sizes, flat.freq_weights)
    directions, sizes = basis.express(design_of(flat.X, fit_intercept))
    x = xp.where(row_sizes[..., None] > 0, directions * sizes[..., None], 0.0)
    # The basis is triangular, so its first coordinate is the constant and the others are slopes.
    is_constant = eye(n_params, x)[0, :] * int(fit_intercept)
    constant, x = basis.transform[:, :1, :1] / basis.spread[:, :1, None], x * (1 - is_constant)

    factors = xp.where(flat.used > 0, flat.extras["pair_factors"], 0.0)
    pairs = clamp(factors[:, :, None] * factors[:, None, :], high=1.0) * flat.partners
    width = (_PAIR_BANDWIDTH / xp.sqrt(flat.count))[:, None, None]
    scores, bread, n_ties = xp.zeros_like(x), 0.0, 0.0
    for sign in (-1,) if fit_intercept else (-1, 1):
        gaps = u[:, :, None] + sign * u[:, None, :]
        signs, close = pairs * _sign(gaps), pairs * xp.astype(xp.abs(gaps) < width, u.dtype)
        scores = scores + xp.sum(signs, axis=-1, keepdims=True) * x + sign * (signs @ x)
        bread = bread + flat.counted(x.mT) @ (
            xp.sum(close, axis=-1, keepdims=True) * x + sign * (close @ x)
        )
        n_ties = n_ties + flat.sum(xp.sum(close, axis=-1))[:, None, None]
    unit = n_ties / flat.count[:, None, None]
    inverse, undetermined = pseudo_inverse(bread / unit + is_constant[:, None] * is_constant)
    influence = inverse @ scores.mT * (width / unit)
    if fit_intercept:
        of_median = _sign(u) * (median_deviation(flat, 1) / flat.count)[:, None]
        central = flat.counted(xp.astype(xp.abs(u) < 1, u.dtype) * flat.used)
        centre = central[:, None, :] @ x / xp.sum(central, axis=-1)[:, None, None]
        intercept = (of_median[:, None, :] - centre @ influence) / constant
        influence = influence + is_constant[:, None] * intercept
    covariance = (
        flat.counted(influence)
        @ influence.mT
        * (flat.count / (flat.count - n_params))[:, None, None]
    )
    typical = xp.mean(diagonal(covariance), axis=-1)[:, None, None]
    no_residual = null_space(covariance / typical)
    covariance = covariance + typical * no_residual
    return Linearisation(
        basis, row_sizes, columns, columns, influence, covariance, undetermined, no_residual
    )


def _sign(u: Array) -> Array:
    """The sign, with a steep ramp at 0, so that rounding error does not break the fit's ties."""
    return clamp(_SIGN_STEEPNESS * u, -1.0, 1.0)
