"""A screen for regressions that a leverage cluster has captured, cheap enough for every fit.

Such a fit compromises between the cluster and the other rows, so the cluster's indicator is a
missing predictor. We look for groups at the far end of skewed projections of X, and take the
largest squared partial correlation rho^2 of a group's indicator with the residuals. Under a correct
model, ``(n - k) rho^2 / (1 - rho^2)`` is about F(1, n - k) for each group, whatever the law of X.
"""

from typing import NamedTuple

from .._backend import (
    Array,
    add_to_diagonal,
    as_columns,
    clamp,
    diagonal,
    inverse_cholesky,
    map_members,
    namespace,
    row_dot,
    row_sum,
)
from .._native import Stage, blank, run

KEPT = 3.5  # in scales: rows beyond it have not pulled the fit
N_STARTS = 24  # evenly spaced rows, at least: one lies in a cluster of 10% in 92% of samples
N_SKEW_STEPS = 2  # of power iteration on the third moments, which turns towards the cluster
N_SPLIT_STEPS = 2  # of regressing the group's indicator on X
CUT = 1.0  # in standard deviations: a distant group of up to 40% of the rows lies beyond it
LEAST_F = 16.0  # under 1% of clean fits have a group with a larger F
LEAST_SHARE = 0.15  # of the residual variance: less is mild curvature, and no capture
LEAST_ROWS = 2.5  # in a group
RIDGE = 1e-5  # on correlations, and on the variance of an indicator that is a column of X


class Fitted(NamedTuple):
    """Some rows of each member, and its fit."""

    X: Array
    residuals: Array  # NaN in omitted rows
    scale: Array
    copies: Array | None


@Stage
def step_scores(fitted: Fitted) -> Array:
    """Positive for a member whose residuals step at a group of rows that is remote in X."""
    _, n_rows, dim = fitted.X.shape
    return map_members(_step_scores, fitted, None, bytes_each=32 * (dim + N_STARTS) * n_rows)


def _step_scores(fitted: Fitted, _: None) -> Array:
    X, residuals, scale, copies = fitted
    xp, (_, n_rows, dim) = namespace(X), X.shape
    u = residuals / scale[:, None]
    kept = (xp.abs(u) < KEPT)[:, None, :]
    counts = xp.astype(kept, X.dtype)
    if copies is not None:
        counts = counts * copies[:, None, :]
    total = row_sum(counts)
    shares = counts / total[..., None]

    def centred(columns: Array) -> Array:
        columns = xp.where(kept, columns, 0.0)
        return xp.where(kept, columns - row_dot(columns, shares)[..., None], 0.0)

    columns = centred(as_columns([X]))
    moments = (columns * shares) @ columns.mT
    variances = diagonal(moments)
    ridge = xp.where(variances > 0, RIDGE * variances, 1.0)
    scores = inverse_cholesky(add_to_diagonal(moments, ridge)) @ columns
    weighted = (scores * shares).mT
    errors = centred(u[:, None, :])
    errors = errors - errors @ weighted @ scores

    def projected(directions: Array) -> Array:
        return directions @ scores / xp.sqrt(row_dot(directions, directions) + RIDGE**2)[..., None]

    directions = scores.mT[:, :: max(n_rows // N_STARTS, 1), :]
    for _step in range(N_SKEW_STEPS):
        directions = projected(directions) ** 2 @ weighted
    for _step in range(N_SPLIT_STEPS):
        groups = xp.astype(projected(directions) > CUT, X.dtype)
        directions = groups @ weighted

    size = row_dot(groups, shares)
    variance = size * (1 - size) - row_dot(directions, directions) + RIDGE
    explained = row_dot(groups, errors * shares) ** 2 / clamp(variance, RIDGE)
    explained = xp.max(xp.where(size * total > LEAST_ROWS, explained, 0.0), axis=-1)
    least = clamp(LEAST_F / (LEAST_F + clamp(total[:, 0] - dim - 2, 0.0)), LEAST_SHARE)
    return explained - least * row_dot(errors * errors, shares)[:, 0]


@step_scores.compiled()
def _(fitted: Fitted) -> tuple[Array, Array]:
    scores = blank(fitted.X)
    return scores, run("step_scores", fitted.X, **fitted._asdict(), **_LIMITS, scores=scores)


_LIMITS = {
    "kept": KEPT,
    "cut": CUT,
    "least_f": LEAST_F,
    "least_share": LEAST_SHARE,
    "least_rows": LEAST_ROWS,
    "ridge": RIDGE,
    "n_starts": N_STARTS,
    "n_skew_steps": N_SKEW_STEPS,
    "n_split_steps": N_SPLIT_STEPS,
}
