"""The check that a cluster of leverage points has captured a high-breakdown regression.

A tight cluster can own the least robust scale, so no wider search finds the fault, and an S start
is captured too. The rival is a fit that does not minimise a scale:

1. `rx.covariance` of (X, residuals) sets separate clusters aside. Discrete columns are left out.
2. Least squares on the rows that it keeps gives a start and a scale s'.
3. A 95% efficient biweight M step at that scale readmits the good leverage points.

The fit is marked if it passes near enough remote rows that the rival rejects, and is worse on the
rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._backend import Array, clamp, constant, namespace, row_dot, value_at_weight
from ...._checks.capture import largest_change
from ...._checks.steps import Fitted, step_scores
from ...._core.criteria import FixedScale
from ...._core.descent import descend
from ...._core.driver import solve_stack
from ...._core.standardize import Standardized
from ...._data import Data, Labels, inner_fit
from ...._losses import Biweight
from ...._record.check import Check
from ...._record.record import RegressionRecord, ScatterRecord
from ...scatter.covariance import covariance_of
from .solution import Solution, regression_solution

SCREENED_ROWS, TESTED_ROWS, ROWS_PER_COLUMN = 128, 500, 12  # samples of a long data set
LEAST_ROWS, ROWS_PER_COEFFICIENT = 15, 4  # with fewer, the rival rejects many clean rows
DISCRETE_SHARE = 0.2  # of the rows at a column's median: its levels are then no clusters
BIWEIGHT_C = 4.685
MAX_STEPS, TOLERANCE = 30, 1e-3  # the rival need only say which rows are far
# A cluster's row has |r'| > 4 s' from the rival, and |r| < 2.5 s from the fit.
REJECTED, FITS_WELL = 4.0, 2.5
LEAST_CLUSTER_ROWS, LEAST_CLUSTER_SHARE = 4, 0.04
LEAST_DISTANCE = 3.0  # of the cluster from the kept rows in X, in their standard deviations
LEAST_LOSS = 1.5  # the fit's mean squared residual over the rival's, on the rows that this keeps


class _Rival(NamedTuple):
    params: Array
    cluster: Array  # the share of the rows that the fit follows and the rival rejects
    is_better: Array


def _stride(data: Data, n_rows: int) -> int:
    """An odd one, since rows often alternate."""
    return max(data.n_rows // max(n_rows, ROWS_PER_COLUMN * data.n_columns) - 1, 0) | 1


def _screen(fit: RegressionRecord) -> Array:
    data = fit.data
    rows = slice(None, None, _stride(data, SCREENED_ROWS))
    copies = None if data.freq_weights is None else data.flat(data.freq_weights, 1)[:, rows]
    X, residuals = data.flat(data.X, 2)[:, rows, :], data.flat(fit.residuals, 1)[:, rows]
    return data.stacked(step_scores(Fitted(X, residuals, data.flat(fit.scale), copies)))


def _rival(fit: RegressionRecord) -> _Rival:
    xp, data, stride = namespace(fit.scale), fit.data, _stride(fit.data, TESTED_ROWS)
    X, given = (data.flat(x, 2)[:, ::stride, :] for x in (data.X, data.as_given.X))
    y, residuals, used, copies = (
        data.flat(x, 1)[:, ::stride] for x in (data.y, fit.residuals, fit.used, fit.copies)
    )
    n_rows, weights = xp.sum(copies, axis=-1), None if data.freq_weights is None else copies

    # Independent noise takes the place of a discrete column, so that all members have one shape.
    medians = value_at_weight(xp.where(used[:, None, :], given.mT, 0.0), copies, n_rows / 2)
    n_tied = copies[:, None, :] @ xp.astype(given == medians[:, None, :], X.dtype)
    noise = constant(np.random.default_rng(0).normal(size=given.shape[1:]), X)
    given = xp.where(n_tied > DISCRETE_SHARE * n_rows[:, None, None], noise, given)
    joint = xp.concat([given, residuals[..., None]], axis=-1)
    with inner_fit():
        scatter = covariance_of(Data(joint, None, used, True, Labels(), weights), 0)._record
    kept = scatter.weights > 0

    sample = Data(X, y, used, data.fit_intercept, Labels(), weights)
    rival = solve_stack(_refit, sample, xp.astype(kept, X.dtype))
    is_rejected = xp.abs(rival.residuals) > REJECTED * rival.scale[:, None]
    is_followed = xp.abs(residuals) < FITS_WELL * data.flat(fit.scale)[:, None]
    in_cluster = xp.where(is_rejected & is_followed, copies, 0.0)
    cluster = xp.sum(in_cluster, axis=-1)
    own, rivals = (
        xp.sum(xp.where(kept, copies * (x / rival.scale[:, None]) ** 2, 0.0), axis=-1)
        for x in (residuals, rival.residuals)
    )
    is_better = (
        (cluster >= clamp(LEAST_CLUSTER_SHARE * n_rows, LEAST_CLUSTER_ROWS))
        & _is_remote(scatter, in_cluster / cluster[:, None])
        & (own > LEAST_LOSS * rivals)
        & (n_rows >= max(LEAST_ROWS, ROWS_PER_COEFFICIENT * data.n_params))
    )
    return _Rival(*map(data.stacked, (rival.params, cluster / n_rows, is_better)))


def _is_remote(joint: ScatterRecord, shares: Array) -> Array:
    """Whether rows lie far out in X: their mean does, or, for several clusters, most of them do."""
    xp, shares = namespace(shares), shares[:, None, :]
    rows = (joint.data.X - joint.location[:, None, :]).mT[:, :-1, :]
    scores = joint.whitener[:, :-1, :-1] @ xp.where(shares > 0, rows, 0.0)
    mean, mean_square = row_dot(scores, shares), xp.sum(row_dot(scores * scores, shares), axis=-1)
    return xp.maximum(row_dot(mean, mean), mean_square - 2 * scores.shape[1]) > LEAST_DISTANCE**2


def _refit(standardized: Standardized, kept: Array, _: None) -> Solution:
    xp, model, weights = namespace(kept), standardized.model, kept[:, None, :]
    start, counts = model.fit(weights), model.counted(weights)
    freedom = clamp(xp.sum(counts, axis=-1) - model.n_design, 1.0)
    variance = row_dot(counts, xp.where(weights > 0, model.squares(start), 0.0)) / freedom
    variance = xp.maximum(variance, model.floor(start))
    criterion = FixedScale(None, Biweight()).on(model)
    threshold = BIWEIGHT_C**2 * variance
    end = descend(model, criterion, start, threshold, max_iter=MAX_STEPS, tolerance=TOLERANCE)
    return regression_solution(
        standardized,
        model,
        end.params,
        scale=xp.sqrt(variance),
        weights=criterion.weights(end.squares, end.threshold),
        objective=variance,
        exact=variance < 0,
    )


def _rival_of(fit: RegressionRecord) -> _Rival:
    return fit._once("rival", lambda: _rival(fit))


def _message(fit: RegressionRecord) -> str:
    rival = _rival_of(fit)
    return (
        f"a cluster of leverage points, about {float(rival.cluster):.0%} of the rows, may "
        f"have captured the fit: {largest_change(fit, rival.params)} without them. Look at "
        "rx.covariance(X).outliers(), or start mm_regression from "
        "initial=rx.cov_regression(X, y, scatter=rx.covariance) if X is continuous."
    )


def _has_enough_rows(fit: RegressionRecord) -> bool:
    return fit.data.as_given.n_columns > 0 and fit.data.n_rows > fit.data.n_params + 2


LEVERAGE_CLUSTER = Check(
    "leverage_cluster",
    lambda fit: _rival_of(fit).is_better,
    _message,
    screen=_screen,
    warns="single",
    applies=_has_enough_rows,
)


def _follows_checked_start(fit: RegressionRecord) -> bool:
    start, loss = fit.initial, fit.method.loss
    if loss is not None and not loss.bounded:
        return False
    while start is not None and LEVERAGE_CLUSTER not in start.estimator.checks:
        start = start.initial
    return start is not None and _has_enough_rows(fit)


# For steps from a given fit, which keep its breakdown point only if their loss is bounded.
CLUSTER_SINCE_START = replace(LEVERAGE_CLUSTER, applies=_follows_checked_start)
