"""MM regression with absorbed fixed effects, which `formula` fits for ``y ~ x | firm + year``."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend import Array, eigenvectors, numerics
from ..._backend.factors import Factor
from ..._checks.absorbed import DEPENDENT_ROWS, SPLIT_LEVELS
from ..._core.options import MAX_ITER, s_tuning
from ..._data import Data, check_breakdown, check_count, check_share, regression_data, report
from ..._inference.absorbed import equation
from ..._inference.kinds import Covariances
from ..._losses import Loss, resolve_loss
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import call_of
from ..._results.fixed_effects import Effects, FixedEffectsFit, design_of
from ..._util.status import Status
from ..._util.types import LossName, NanPolicy, Seed
from ..regression.mm import mm_constant
from ._shared import layout
from ._shared.ms_solver import (
    FAIR,
    Estimate,
    Tuning,
    corrected_scale,
    m_step,
    made_exact,
    ms_estimate,
    starts,
    studentized,
    weights_at,
)
from ._shared.projection import Factors, project, split_effects
from ._shared.within import Within, within_levels

_ROUGH, _FINE = 1e-1, 1e-4  # tolerances of the M steps, in standard errors: for the scale, and b
_ROUGH_STEPS = 10
_LEAST_MOMENT = 1e-10  # of a unit predictor on the rows with weight; less does not determine it


class _Solution(NamedTuple):
    """For the rows that are no singletons, in the units of the data."""

    slopes: Array
    effects: list[Array]
    scale: float
    residuals: Array
    weights: Array
    studentized: Array
    spare: Array
    within: Array  # (n, p): X less its projection on the effects, at the fit's weights
    n_iter: int
    status: Status
    undetermined: Array  # marks the columns behind the status SINGULAR


def fixed_effects_regression(
    X: object,
    y: object,
    codes: np.ndarray,
    *,
    nan_policy: NanPolicy | None = None,
    var_weights: object = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    efficiency: float = 0.95,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> FixedEffectsFit:
    """The MM fit of ``y = X b + Z a + e`` from an M-S start, for the dummies Z of some factors.

    X and y come labelled from a formula. `codes` ``(factors, n)`` number each row's levels from 0,
    with -1 in the rows that are omitted. The options are those of `mm_regression`.
    """
    given: dict[str, object] = {"loss": loss, "breakdown": breakdown, "efficiency": efficiency}
    given |= {
        "rng": rng,
        "nan_policy": nan_policy,
        "n_subsamples": n_subsamples,
        "max_iter": max_iter,
    }
    call = call_of(fixed_effects_regression, given | {"rng": rng})
    breakdown, efficiency = check_breakdown(breakdown), check_share("efficiency", efficiency)
    max_iter, loss = check_count("max_iter", max_iter), resolve_loss(loss, bounded=True)
    c = float(mm_constant(loss, breakdown, efficiency))
    tuning = Tuning(loss, breakdown, s_tuning(loss, breakdown)["c"], c)
    data = regression_data(X, y, False, "omit", var_weights).as_given
    if data.stack:
        raise ValueError("With absorbed fixed effects, var_weights must be one column.")

    used = np.flatnonzero(codes[0] >= 0)
    core, singletons = layout.without_singletons(codes[:, used])
    core = used[core]
    with numerics(data.y):
        within, levels, order = _within(data, codes, core)
        data = _with_columns(data, within.kept)
        found = _solve(within, tuning, n_subsamples, max_iter, rng)
        effects = [np.zeros(of_all.max() + 1) for of_all in codes]
        for j, values in zip(order, found.effects, strict=True):
            effects[j][levels[j]] = values
        partial = data.y - data.X @ found.slopes
        for factor, rows in reversed(singletons):
            at = codes[:, used[rows]]
            effects[factor][at[factor]] += partial[used[rows]] - sum(map(np.take, effects, at))
        summed = sum(map(np.take, effects, codes))

    def by_row(values: Array, singleton: float) -> Array:
        filled = np.full((data.n_rows, *values.shape[1:]), np.nan)
        filled[used], filled[core] = singleton, values
        return filled

    weights = by_row(found.weights, 1.0)
    precisions = weights if data.var_weights is None else weights * data.var_weights
    in_core = np.full_like(codes, -1)
    in_core[:, core] = codes[:, core]
    own = {name: by_row(getattr(found, name), 0.0) for name in ("within", "spare", "studentized")}
    own |= {"codes": in_core, "n_spare": np.float64(within.panel.n_spare)}
    details = Details(*np.array([breakdown, c, efficiency, tuning.scale_c]))
    fit: FixedEffectsFit[Array] = FixedEffectsFit(
        params=found.slopes,
        scale=np.float64(found.scale),
        residuals=by_row(found.residuals, 0.0),
        fitted=np.where(codes[0] >= 0, data.X @ found.slopes + summed, np.nan),
        weights=weights,
        status=np.int32(found.status),
        n_iter=np.int32(found.n_iter),
        initial=None,
        _effects=_effects(codes[:, used], effects, precisions[used]),
        _X=data.X,
        _y=data.y,
        _details=details._replace(var_weights=data.var_weights, own=own),
        _method=FIXED_EFFECTS.method(loss),
        _labels=data.labels,
        _call=call,
    )
    report(data, fit.status[None], np.array([True]), found.undetermined[None], 0.0, fit._warnings)
    return fit


def _within(
    data: Data, codes: np.ndarray, rows: np.ndarray
) -> tuple[Within, list[np.ndarray], list[int]]:
    """The problem on `rows`, the levels that they have, and the factors' order in it."""
    if not rows.size:
        raise ValueError(
            "Every row is a singleton: alone in a level, whose fixed effect fits it exactly. The "
            "terms after '|' must be factors that group the rows, not numbers or instruments."
        )
    levels, dense = zip(*(np.unique(x[rows], return_inverse=True) for x in codes), strict=True)
    order = sorted(range(len(codes)), key=lambda j: -len(levels[j]))
    rank = layout.rank_of(np.stack([dense[j] for j in order]))
    factors = tuple(Factor.of(dense[j], data.y) for j in order)
    roots = np.ones(rows.size) if data.var_weights is None else np.sqrt(data.var_weights[rows])
    X = np.ascontiguousarray(data.X[rows].T)
    assert data.y is not None
    within = within_levels(factors, X, data.y[rows], roots, rows.size - rank)
    if (needed := rank + max(len(within.kept), 1) + 1) > rows.size:
        raise ValueError(
            f"Too few rows: with {rank:,} fixed effects the fit needs at least {needed:,} that are "
            f"not alone in a level, but there are {rows.size:,}."
        )
    if not within.kept:
        raise ValueError(
            f"The fixed effects absorb {data.labels.describe_columns(range(data.n_columns))}, so "
            "no coefficient is left to estimate. A predictor must vary within the levels."
        )
    return within, list(levels), order


def _with_columns(data: Data, kept: list[int]) -> Data:
    if len(kept) == data.n_columns:
        return data
    design = design_of(data.labels).with_columns(kept)
    labels = replace(data.labels, columns=design.names, design=design)
    return replace(data, X=data.X[:, kept], labels=labels)


def _solve(
    within: Within, tuning: Tuning, n_subsamples: int | None, max_iter: int, rng: Seed
) -> _Solution:
    """The M-S estimate, an M step to correct its scale, and the M step at that scale."""
    panel = within.panel
    end = start = ms_estimate(
        panel, starts(panel, within.inlier_weights, n_subsamples, rng), tuning
    )
    n_iter, converged = 0, True
    if start.scale > 0:
        end = m_step(panel, start, tuning, _ROUGH, _ROUGH_STEPS)[0]
        end = end._replace(scale=corrected_scale(panel, end, tuning))
    if end.scale > 0:
        start = start._replace(scale=end.scale)
        end, n_iter, converged = m_step(panel, start, tuning, _FINE, max_iter)
    else:
        end = made_exact(panel, end, tuning)
    return _solution(within, end, tuning, n_iter, converged)


def _solution(
    within: Within, end: Estimate, tuning: Tuning, n_iter: int, converged: bool
) -> _Solution:
    panel, unit = within.panel, within.unit
    weights = weights_at(panel, end.residuals, end.scale, tuning.loss, tuning.c)
    precisions = weights * panel.roots**2
    _, columns, is_exact = project(panel.factors, panel.X, precisions, FAIR)
    moments = (precisions * columns) @ columns.T / np.sum(precisions)
    axes = eigenvectors(moments[None])[0]
    null = axes[np.sum((axes @ moments) * axes, axis=-1) < _LEAST_MOMENT]
    inverse = np.linalg.inv(within.triangle)
    gradients = inverse / np.abs(inverse).max(axis=-1, keepdims=True)  # of each slope
    directions = within.triangle / np.abs(within.triangle).max(axis=0)
    is_left = np.sum(directions * (moments @ directions), axis=0) >= _LEAST_MOMENT
    status = Status.OK if converged and is_exact else Status.MAX_ITER
    if null.size:
        status = Status.SINGULAR
    if end.scale == 0:
        status = Status.EXACT_FIT
    slopes = unit * (inverse @ end.slopes)
    effects = within.y_effects + unit * end.effects - slopes @ within.x_effects
    sizes, spare = studentized(panel, end.residuals, weights)
    return _Solution(
        slopes,
        split_effects(panel.factors, effects),
        unit * end.scale,
        unit * end.residuals,
        weights,
        unit * _shared_with_lone_rows(panel.factors, sizes, spare),
        spare,
        (columns.T - columns.T @ null.T @ null) @ within.triangle * is_left,
        n_iter,
        status,
        np.sum((gradients @ null.T) ** 2, axis=-1) > _LEAST_MOMENT**0.5,
    )


def _shared_with_lone_rows(factors: Factors, residuals: Array, spare: Array) -> Array:
    """A row that determines its own effect is as doubtful as the best of its level's other rows."""
    is_alone, gaps = spare == 0, np.zeros_like(residuals)
    for factor in factors if is_alone.any() else ():
        least = np.full(factor.n_levels, np.inf)
        np.minimum.at(least, factor.codes[~is_alone], np.abs(residuals[~is_alone]))
        gaps = np.maximum(gaps, factor.at_rows(np.where(least < np.inf, least, 0.0)))
    return np.where(is_alone, gaps, residuals)


def _effects(codes: np.ndarray, values: list[np.ndarray], precisions: np.ndarray) -> Effects:
    pairs = itertools.combinations(codes, 2)
    return Effects(
        tuple(layout.normalised(codes, values)),
        tuple(np.bincount(levels, precisions) for levels in codes),
        tuple(layout.connected_sets(*pair) for pair in pairs),
    )


FIXED_EFFECTS = Estimator(
    "fixed_effects_regression",
    "MM",
    heading=("{title} regression with fixed effects", ", of {response}"),
    covariances=Covariances({}, equation=equation),
    states_breakdown=False,
    checks=(DEPENDENT_ROWS, SPLIT_LEVELS),
)
