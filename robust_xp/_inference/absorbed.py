"""Errors of the slopes beside absorbed fixed effects. docs/panels.md has the formulas.

By the Frisch-Waugh-Lovell theorem, the slopes are those of a regression on the predictors less
their weighted projection on the effects. That regression's covariance needs each row's score to be
inflated, because the effects were estimated. Levels are labels, so this runs on the host.

The record's own details are "within" (those predictors), "spare" (1 - h, for the leverage h on the
effects) and "codes" (each row's levels; -1 for singletons). Its residuals are studentised.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backend import Array, numerics
from .._data import Data
from .._data.cluster_labels import ClusterCodes
from .._losses import Loss
from .._record.record import RegressionRecord
from .equations import Equation, m_sandwich, psi_terms
from .members import FlatFit

KEPT_WEIGHT = 0.1  # a row with less does not count in its level: beyond 3.9 scales, by default
_LEAST_SLOPE = 0.25  # of a level's sum of psi' over that of its weights; it can be near 0 by chance
_LEAST_DF = 2.0  # as for the default covariance
_LEAST_BREAD = 0.5  # a guard for tiny samples


def equation(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """That of an M-estimate, with inflated scores."""
    plain = m_sandwich(flat, loss, n_params)
    return plain._replace(score=plain.score * flat.extras["inflation"])


class Scores:
    """The terms of the slopes' estimating equation, at the `rows` that are no singletons."""

    def __init__(self, fit: RegressionRecord) -> None:
        self.rows = rows = np.flatnonzero(fit.own("codes")[0] >= 0)
        self.codes, self.spare = fit.own("codes")[:, rows], fit.own("spare")[rows]
        given = fit.details.var_weights
        self.roots = np.ones(rows.size) if given is None else np.sqrt(given[rows])
        self.X = fit.own("within")[rows] * self.roots[:, None]
        self.residuals = self.roots * (fit.data.y - fit.fitted)[rows]
        assert fit.method.loss is not None
        u = np.clip(self.residuals / fit.scale, -1e15, 1e15)[None]
        terms = psi_terms(u, fit.method.loss, fit.details.c[None])
        self.weights, self.psi, self.slopes = (x[0] for x in terms)
        self.kept = (self.weights > KEPT_WEIGHT).astype(float)

    def orthonormal(self) -> tuple[np.ndarray, np.ndarray]:
        """X in a basis in which ``X' W X = I``, with 0 in rows without weight; and the change."""
        X = np.where(self.weights[:, None] > 0, self.X, 0.0)
        units = np.where(X.any(axis=0), np.abs(X).max(axis=0, initial=0.0), 1.0)
        triangle = np.linalg.qr(X / units * np.sqrt(self.weights)[:, None], mode="r")
        change = np.linalg.pinv(triangle)
        return X / units @ change, change

    def bread_share(self) -> float:
        """The share of ``sum(psi' x x')`` that is left when the effects follow the slopes.

        A level takes ``(sum(psi' x))^2 / sum(psi')``, which is 0 for least squares.
        """
        X, precisions, lost = self.orthonormal()[0], self.roots**2, 0.0
        for levels in self.codes:
            least = _LEAST_SLOPE * np.bincount(levels, self.weights * precisions)
            totals = np.maximum(np.bincount(levels, self.slopes * precisions), least)
            sums = np.array([np.bincount(levels, self.slopes * self.roots * x) for x in X.T])
            lost += np.sum(_ratio(sums**2, totals))
        whole = self.slopes @ np.sum(X**2, axis=-1)
        return max(1 - lost / whole, _LEAST_BREAD) if whole > 0 else 1.0

    def independent_inflation(self) -> np.ndarray:
        """The factors of the squared scores, for independent rows of any spread.

        ``v = psi^2 / (1 - h)`` is right for errors of one spread, as in HC2. Otherwise it is drawn
        towards its level's mean m, and ``v + (v - m) / (T - 2)`` is unbiased for a level of T rows
        (Stock and Watson, 2008). We clip that at 0, and restore the level's total.
        """
        inflation = 1 / self._spare_within([])
        levels = self.codes[np.argmax([np.count_nonzero(np.bincount(x)) for x in self.codes])]
        squares = inflation * self.psi**2
        sizes, totals = (np.bincount(levels, x)[levels] for x in (self.kept, squares))
        unbiased = np.maximum(squares + _ratio(squares - _ratio(totals, sizes), sizes - 2), 0.0)
        unbiased *= _ratio(totals, np.bincount(levels, unbiased)[levels])
        return inflation * _ratio(unbiased, squares)

    def clustered_inflation(self, clusterings: Sequence[np.ndarray]) -> np.ndarray:
        """The same for sums over clusters. Each of the `clusterings` numbers the clusters."""
        return 1 / self._spare_within(clusterings)

    def _spare_within(self, clusterings: Sequence[np.ndarray]) -> np.ndarray:
        """``prod(1 - h (T - m) / (T - 1))`` over the factors, for a row's leverage h in its level.

        Of the level's T rows, m share the row's cluster. So an effect that is nested in the
        clusters costs nothing, and without clusters this is 1 - h.
        """
        precisions = self.kept * self.roots**2
        alone, together = np.ones(self.rows.size), np.ones(self.rows.size)
        for levels in self.codes:
            sizes, shared = np.bincount(levels, self.kept)[levels], self.kept
            for clusters in clusterings:
                cells = np.unique(levels * (clusters.max() + 1) + clusters, return_inverse=True)[1]
                shared = np.maximum(shared, np.bincount(cells, self.kept)[cells])
            leverage = _ratio(precisions, np.bincount(levels, precisions)[levels])
            leverage = np.where(sizes > 1, leverage, 0.0)
            alone *= 1 - leverage
            together *= 1 - leverage * _ratio(sizes - shared, sizes - 1)
        if len(self.codes) == 1:
            return together
        # As in the fit, the leverages are rescaled to the rank of the effects.
        rescaling = _ratio(self.spare, _product_of_shares(self.codes, precisions))
        overlap = _ratio(1 - together, 1 - alone)
        return together * np.where(rescaling > 0, rescaling, 1.0) ** overlap


def _product_of_shares(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.prod([1 - _ratio(weights, np.bincount(x, weights)[x]) for x in codes], axis=0)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """``top / bottom`` where that is positive, and 0 elsewhere."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), 0.0)


def scores_of(fit: RegressionRecord) -> Scores:
    return fit._once("scores", lambda: Scores(fit))


def within_regression(fit: RegressionRecord, groups: ClusterCodes | None) -> RegressionRecord:
    """The record from which the usual covariances give those of the slopes."""
    with numerics(fit.scale):
        scores, n_rows = scores_of(fit), fit.data.n_rows
        if fit.scale == 0:  # which has no errors
            squares = np.ones(scores.rows.size)
        elif groups is None:
            # The slopes take k of the n - K degrees of freedom, and not of n.
            k, n_spare = fit.params.size, fit.own("n_spare")
            spare = (1 - k / n_spare) / (1 - k / scores.rows.size)
            squares = scores.independent_inflation() / scores.bread_share() ** 2 / spare
        else:
            clusterings = [way[0, scores.rows] + 1 for way in groups.codes]
            squares = scores.clustered_inflation(clusterings) / scores.bread_share() ** 2

    def by_row(values: np.ndarray) -> np.ndarray:
        filled = np.zeros((n_rows, *values.shape[1:]), values.dtype)
        filled[scores.rows] = values
        return filled

    X, residuals, used = map(by_row, (scores.X, scores.residuals, scores.spare > 0))
    own = {"inflation": by_row(np.sqrt(squares))}
    return replace(
        fit,
        data=Data(X, X @ fit.params + residuals, used, False, fit.data.labels),
        details=fit.details._replace(var_weights=None, own=own),
        used=used,
        residuals=residuals,
        fitted=X @ fit.params,
    )


def corrected_df(fit: RegressionRecord, df: Array, groups: object) -> Array:
    """The degrees of freedom of `within_regression`, less the share that the effects take.

    Those of clusters count the clusters, and stay.
    """
    if groups is not None:
        return df
    share = fit.own("n_spare") / np.count_nonzero(fit.own("codes")[0] >= 0)
    return np.maximum(df * share, np.minimum(df, _LEAST_DF))
