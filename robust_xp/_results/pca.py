"""The result of `pca`."""

import math
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from .._backend import Array, namespace, numerics, public, to_library
from .._backend.gradients import with_finite_gradient
from .._core.bulk import KEEP_SCORE, Bulk
from .._data import Data, check_share, new_rows
from .._util.types import A, Floats
from .fit import Fit
from .summary import pca_summary
from .table import Summary


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PCAFit(Fit[A]):
    """Robust principal components, or a stack of them. ``fit[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN. In `to_frame`, "coefficients" has
    the centre as ``estimate`` and the loadings, and "rows" has the scores and both distances.

    Attributes
    ----------
    center : (..., p)
    components : (..., k, p)
        Orthonormal rows, each with its largest entry positive.
    explained_variance : (..., k)
        The robust variance along each component, from the largest.
    explained_variance_ratio : (..., k)
        Their shares of the robust variance along all axes.
    scores : (..., n, k)
    score_distances : (..., n)
        Mahalanobis distances within the span of the components, not squared.
    orthogonal_distances : (..., n)
        Euclidean distances from that span. They are 0 if ``k = p``.
    weights : (..., n)
        1 for the rows that the components were fitted to, and otherwise 0.
    status : (...)
        Integers, which compare with `Status`. It is `EXACT_FIT` if a component has no variance.
    """

    center: A
    components: A
    explained_variance: A
    explained_variance_ratio: A
    scores: A
    score_distances: A
    orthogonal_distances: A

    def transform(self, X: ArrayLike) -> A:
        """The scores of the rows of `X`.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        """
        rows = new_rows(X, self.center, self._X.shape[-1], self._labels)
        rows, center, components = to_library([rows, self.center, self.components])
        with numerics(rows):
            return with_finite_gradient(_scores, rows, center, components)

    def cutoffs(self, level: float = 0.975, simultaneous: bool = False) -> tuple[A, A]:
        """The score distance and the orthogonal distance beyond which `outliers` flags a row.

        Each has half of the false alarms. The first is that of normal scores. The second takes the
        clean rows' orthogonal distances, to the power 2/3, to be normal.

        Parameters
        ----------
        level : float
            The share of clean rows that should pass.
        simultaneous : bool
            Take `level` as the chance that all clean rows pass.
        """
        level, data = check_share("level", level), self._data()
        k = self.components.shape[-2]
        level = math.sqrt(level) if k < data.n_columns else level
        score = data.by_count(lambda n: special.ndtri(level ** (1 / n) if simultaneous else level))
        xp, score = namespace(score), data.stacked(score)
        with numerics(score):
            within, without = (
                Bulk(*xp.unstack(self._record.own(name), axis=-1)).distance_at(score)
                for name in ("law_within", "law_without")
            )
        # A row beyond KEEP_SCORE was left out, so it has not drawn the components to itself.
        across = xp.where(score <= KEEP_SCORE, within, without)
        return self._cutoff(level, simultaneous, k), across if across.ndim else across[()]

    @overload
    def outliers(
        self: "PCAFit[Floats]", level: float = 0.975, simultaneous: bool = False
    ) -> NDArray[np.bool_]: ...
    @overload
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> A: ...
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        """Which rows are too far along the components, or too far from them.

        A row passes if it is within both `cutoffs`.

        Parameters
        ----------
        level : float
            The share of clean rows that should pass.
        simultaneous : bool
            Take `level` as the chance that all clean rows pass.

        Returns
        -------
        (..., n) booleans
            A Series with the data's index, if the data had a pandas index.
        """
        along, across = (x[..., None] for x in self.cutoffs(level, simultaneous))
        return self._labelled((self.score_distances > along) | (self.orthogonal_distances > across))

    def summary(self) -> Summary:
        """A table of the components, which prints as text and shows as HTML in a notebook."""
        return pca_summary(self)

    @property
    def _component_names(self) -> list[str]:
        return [f"PC{j + 1}" for j in range(self.components.shape[-2])]

    def _coefficient_columns(self, level: float) -> dict[str, Array]:
        loadings = namespace(self.center).unstack(self.components, axis=-2)
        return {"estimate": self.center, **dict(zip(self._component_names, loadings, strict=True))}

    def _row_columns(self, level: float) -> dict[str, Array]:
        scores = namespace(self.center).unstack(self.scores, axis=-1)
        return {
            **dict(zip(self._component_names, scores, strict=True)),
            "score_distance": self.score_distances,
            "orthogonal_distance": self.orthogonal_distances,
            "weight": self.weights,
            "outlier": self.outliers(level),
        }

    def _data(self) -> Data:
        rank = self.components.shape[-2]
        used = self._used_rows()
        return Data(self._X, None, used, True, self._labels, self._freq_weights(used), rank)

    def __repr__(self) -> str:
        return self._brief(explained_variance=self.explained_variance)


def _scores(rows: Array, center: Array, components: Array) -> Array:
    return (rows - center[..., None, :]) @ components.mT
