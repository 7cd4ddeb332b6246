"""Maronna and Yohai's M-S estimator of ``y = X b + Z a + e``, and the M step that follows it.

docs/panels.md has the formulas. Columns are ``(k, n)``, and `roots` are those of the variance
weights, so that ``roots * residuals`` have one variance.
"""

from typing import NamedTuple

import numpy as np

from ...._backend import (
    Array,
    clamp,
    eye,
    full,
    indices,
    median,
    namespace,
    row_dot,
    solve,
    to_host,
)
from ...._backend.factors import Factor
from ...._core.criteria import MScale
from ...._data import inner_fit
from ...._inference.absorbed import KEPT_WEIGHT
from ...._losses import Loss
from ...._util.types import Seed
from ...regression.s import s_regression
from .projection import Factors, at_rows, project, reciprocal

# Tolerances of a projection: within an iteration, for residuals, and to tell a column from 0.
_LOOSE, FAIR, TIGHT = 0.03, 1e-7, 1e-12
_FIRST_HUBER_STEPS, _LATER_HUBER_STEPS = 8, 1  # from the medians, and after each change of b
_STEPS_OF_EACH_START, _MOST_SEARCH_STEPS = 2, 50
_LEAST_GAIN = 1e-3  # the search ends when a step lowers the scale by less than this share
_RIDGE = 1e-12  # keeps a coefficient in place if no row with weight determines it
_NEARLY_EXACT = 1e6  # in rounding errors: the scale at which an exact fit is finished
_LEAST_SPARE = 1e-6  # a row with 1 - h below this determines its own effect


class Panel(NamedTuple):
    """The data, less its resistant effects, with predictors that are orthonormal within levels."""

    factors: Factors
    X: Array
    y: Array
    roots: Array
    n_spare: int  # the rows, less the rank of Z
    floor: float  # a residual below this is rounding error


class Tuning(NamedTuple):
    loss: Loss
    breakdown: float
    scale_c: float
    c: float


class Estimate(NamedTuple):
    slopes: Array
    effects: Array
    residuals: Array
    scale: float  # 0 for an exact fit


def typical_size(columns: Array) -> Array:
    """Each column's median nonzero absolute value, ``(k, 1)``; 1 if there is none."""
    xp, sizes = namespace(columns), namespace(columns).abs(columns)
    middle = median(sizes, sizes > 0)[:, None]
    return xp.where(middle < xp.inf, middle, 1.0)


def resistant_effects(
    factors: Factors, columns: Array, n_steps: int | None = None
) -> tuple[Array, Array]:
    """The effects of a monotone M-estimate of each column on Z, and its residuals.

    For one factor they are the medians. Median polish can stall far from the optimum if few rows
    connect the levels. So with several factors it only starts Huber's estimate, which is convex,
    and the first factor's medians end it. `n_steps` continues from columns that are residuals.
    """
    xp, first = namespace(columns), factors[0]
    parts = [full((columns.shape[0], x.n_levels), 0.0, columns) for x in factors]
    if len(factors) > 1 and n_steps is None:
        for j, factor in enumerate(factors):
            parts[j] = factor.medians(columns)
            columns = columns - factor.at_rows(parts[j])
    effects = xp.concat(parts, axis=-1)
    for _ in range((n_steps or _FIRST_HUBER_STEPS) if len(factors) > 1 else 0):
        weights = 1 / clamp(xp.abs(columns) / typical_size(columns), 1.0)
        step, columns, _ = project(factors, columns, weights, _LOOSE)
        effects = effects + step
    medians = first.medians(columns)
    parts = [effects[:, : first.n_levels] + medians, effects[:, first.n_levels :]]
    return xp.concat(parts, axis=-1), columns - first.at_rows(medians)


def m_scale(residuals: Array, count: float, tuning: Tuning, floor: float) -> float:
    """The s with ``sum(rho(r / s)) = breakdown * count``, or 0 if it is below the `floor`."""
    criterion = MScale(full((1,), tuning.breakdown * count, residuals), tuning.loss)
    least = full((1, 1), floor**2, residuals)
    threshold = float(criterion.solve_threshold(residuals[None, None, :] ** 2, least)[0, 0])
    return threshold**0.5 / tuning.scale_c if threshold > floor**2 else 0.0


def weights_at(panel: Panel, residuals: Array, scale: float, loss: Loss, c: float) -> Array:
    xp, scaled = namespace(residuals), panel.roots * residuals
    if scale == 0:
        return xp.astype(xp.abs(scaled) <= panel.floor, scaled.dtype)
    return loss._weight((scaled / (c * scale)) ** 2)


class _Within(NamedTuple):
    """``X = Z effects + columns``. The projection at the next weights starts from it."""

    effects: Array
    columns: Array


def _least_squares(
    panel: Panel, within: _Within, residuals: Array, weights: Array
) -> tuple[Array, Array, _Within]:
    """The change of b that weighted least squares makes, the residuals' effects, and X's."""
    xp, weights = namespace(residuals), weights * panel.roots**2
    columns = xp.concat([within.columns, residuals[None, :]])
    effects, columns, _ = project(panel.factors, columns, weights, _LOOSE)
    moments = (weights * columns[:-1, :]) @ columns.mT
    ridge = _RIDGE * xp.sum(weights) * eye(moments.shape[0], moments)
    change = solve((moments[:, :-1] + ridge)[None, ...], moments[None, :, -1])[0, :]
    return change, effects[-1, :], _Within(within.effects + effects[:-1, :], columns[:-1, :])


def _unprojected(panel: Panel) -> _Within:
    n_levels = sum(factor.n_levels for factor in panel.factors)
    return _Within(full((panel.X.shape[0], n_levels), 0.0, panel.X), panel.X)


def _residuals(panel: Panel, slopes: Array, effects: Array) -> Array:
    return panel.y - slopes @ panel.X - at_rows(panel.factors, effects)


def _partners(factor: Factor) -> np.ndarray:
    """For each row, another of its level: about half way round, so that a step in x shows."""
    codes = to_host(factor.codes)
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    size, start = sizes[codes[order]], (sizes.cumsum() - sizes)[codes[order]]
    ahead = np.arange(len(codes)) - start + np.maximum((size - 1) // 2, 1)
    return order[start + ahead % size][np.argsort(order)]


def starts(panel: Panel, inlier_weights: Array, n_subsamples: int | None, rng: Seed) -> list[Array]:
    """Slopes from least squares without leverage points, and from two S regressions.

    Differences within a level are free of its effect, but a bad row spoils two of them. Deviations
    from the medians count each row once, but follow the model only roughly.
    """
    xp, partners = namespace(panel.y), indices(_partners(panel.factors[0]), panel.y)
    found = [_least_squares(panel, _unprojected(panel), panel.y, inlier_weights)[0]]
    columns, variances = xp.concat([panel.X, panel.y[None, :]]), 1 / panel.roots**2
    differences = columns - xp.take(columns, partners, axis=-1)
    differences = differences / xp.sqrt(variances + xp.take(variances, partners, axis=-1))
    for rows in (differences.mT, (columns * panel.roots).mT):
        rows = rows[xp.any(rows[:, :-1] != 0, axis=-1)]
        if rows.shape[0] >= rows.shape[1]:
            with inner_fit():
                fit = s_regression(
                    rows[:, :-1],
                    rows[:, -1],
                    fit_intercept=False,
                    n_subsamples=n_subsamples,
                    rng=rng,
                )
            found.append(fit.params)
    return [slopes for slopes in found if bool(xp.all(xp.isfinite(slopes)))]


def ms_estimate(panel: Panel, candidates: list[Array], tuning: Tuning) -> Estimate:
    """The slopes with the least M-scale of ``y - X b - Z a(b)``, for the resistant effects a(b)."""
    xp, count = namespace(panel.y), panel.n_spare - panel.X.shape[0]

    def scored(slopes: Array, effects: Array, residuals: Array) -> Estimate:
        scale = m_scale(panel.roots * residuals, count, tuning, panel.floor)
        return Estimate(slopes, effects, residuals, scale)

    def descended(best: Estimate, n_steps: int) -> Estimate:
        within = _unprojected(panel)
        for _ in range(n_steps):
            if best.scale == 0:
                break
            weights = weights_at(panel, best.residuals, best.scale, tuning.loss, tuning.scale_c)
            change, _, within = _least_squares(panel, within, best.residuals, weights)
            slopes, effects = best.slopes + change, best.effects - change @ within.effects
            residuals = _residuals(panel, slopes, effects)[None, :]
            more, residuals = resistant_effects(panel.factors, residuals, _LATER_HUBER_STEPS)
            trial, last = scored(slopes, effects + more[0, :], residuals[0, :]), best.scale
            best = trial if trial.scale < last else best
            if best.scale > (1 - _LEAST_GAIN) * last:
                break
        return best

    effects, residuals = resistant_effects(panel.factors, panel.y - xp.stack(candidates) @ panel.X)
    finalists = (
        descended(scored(slopes, effects[j, :], residuals[j, :]), _STEPS_OF_EACH_START)
        for j, slopes in enumerate(candidates)
    )
    return descended(min(finalists, key=lambda x: x.scale), _MOST_SEARCH_STEPS)


def m_step(
    panel: Panel, start: Estimate, tuning: Tuning, tolerance: float, max_iter: int
) -> tuple[Estimate, int, bool]:
    """Reweighted least squares for b and a together, at the start's scale.

    It has converged when b moves by under `tolerance` standard errors, and the residuals by under
    `tolerance` scales in root mean square. Also returns the number of steps, and whether it has.
    """
    (slopes, effects, residuals, scale), within = start, _unprojected(panel)
    for count in range(1, max_iter + 1):
        weights = weights_at(panel, residuals, scale, tuning.loss, tuning.c)
        change, shift, within = _least_squares(panel, within, residuals, weights)
        slopes, effects = slopes + change, effects + shift - change @ within.effects
        previous, residuals = residuals, _residuals(panel, slopes, effects)
        moved = panel.roots * (residuals - previous), panel.roots * (change @ within.columns)
        of_all, of_slopes = (float(row_dot(weights * x, x)) for x in moved)
        if max(of_all / residuals.shape[0], of_slopes) <= max(tolerance * scale, panel.floor) ** 2:
            return Estimate(slopes, effects, residuals, scale), count, True
    return Estimate(slopes, effects, residuals, scale), max_iter, False


def made_exact(panel: Panel, estimate: Estimate, tuning: Tuning) -> Estimate:
    """An exact fit in all levels. The search stops as soon as half of the residuals are 0."""
    xp, parts, residuals = namespace(panel.y), [], estimate.residuals
    for factor in reversed(panel.factors):
        parts.append(factor.medians(residuals))
        residuals = residuals - factor.at_rows(parts[-1])
    effects = estimate.effects + xp.concat(parts[::-1])
    start = Estimate(estimate.slopes, effects, residuals, _NEARLY_EXACT * panel.floor)
    return m_step(panel, start, tuning, 0.0, _MOST_SEARCH_STEPS)[0]._replace(scale=0.0)


def studentized(panel: Panel, residuals: Array, weights: Array) -> tuple[Array, Array]:
    """``t / sqrt(1 - h)`` and ``1 - h``, for least squares of the kept rows' residuals on Z.

    Estimated effects make the residuals too small, by a factor that is known for least squares.
    Here t is its residual and h its leverage. ``1 - h = prod(1 - w / W)`` over the factors, for a
    row's weight w and its level's W, is exact for one factor and for balanced designs. Otherwise it
    is rescaled to the rank of Z. Both results are 0 for a row that determines its own effect.
    """
    xp, is_kept = namespace(weights), weights > KEPT_WEIGHT
    precisions = xp.where(is_kept, panel.roots**2, 0.0)

    def product(w: Array) -> Array:
        shares = [1 - w * x.at_rows(reciprocal(x.sums(w))) for x in panel.factors]
        return xp.prod(xp.stack(shares), axis=0)

    spare, ratio = product(precisions), panel.n_spare / xp.sum(product(panel.roots**2))
    spare = xp.where(spare > _LEAST_SPARE, clamp(spare * ratio, high=1.0), 0.0)
    spare = xp.where(is_kept, spare, 1.0)
    residuals = project(panel.factors, residuals[None, :], precisions, FAIR).residuals[0, :]
    return panel.roots * residuals * xp.sqrt(reciprocal(spare)), spare


def corrected_scale(panel: Panel, estimate: Estimate, tuning: Tuning) -> float:
    """The M-scale of the `studentized` residuals, which allows for the effects and the slopes."""
    weights = weights_at(panel, estimate.residuals, estimate.scale, tuning.loss, tuning.c)
    residuals, spare = studentized(panel, estimate.residuals, weights)
    count = int(namespace(spare).count_nonzero(spare)) * (1 - panel.X.shape[0] / panel.n_spare)
    return m_scale(residuals, count, tuning, panel.floor) if count else 0.0
