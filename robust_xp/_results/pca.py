"""The result of `pca`."""

import math
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from .._backend import Array, clamp, namespace, numerics, public, row_dot, to_library
from .._backend.gradients import with_finite_gradient
from .._checks.general import OF_COMPONENTS
from .._checks.run import is_known_false
from .._core.bulk import KEEP_SCORE, Bulk
from .._data import Data, check_share, new_rows
from .._record.record import ComponentsRecord
from .._util.types import A, Floats
from .fit import Fit
from .held_out import held_out_law
from .new_rows import Rule, cutoff_at, is_infinite, labelled_like, refuse_response, scatter_law
from .scatter import mahalanobis
from .summary import pca_summary
from .table import Summary

_NOISE, _NOISE_PER_OFFSET = 64, 4  # epsilons in a distance: from arithmetic, and from the centre
_ROWS_PER_COLUMN = 5  # with more, deleted distances serve as those of new rows
_LOOSE_LEVEL = 0.9999  # rows within it shape the law of new rows, whose tail must not be cut
# Of the false alarms on new rows, whose scores vary less than the fit's and so use under half.
_ORTHOGONAL_SHARE = 0.65
_FLAT_WIDTH = 4  # in rounding errors: how far from an exact fit a row is still on it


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

    _row_fields = (*Fit._row_fields, "scores", "score_distances", "orthogonal_distances")
    _general_checks = OF_COMPONENTS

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

    def predict_outliers(self, X: ArrayLike, y: None = None, *, level: float = 0.975) -> Array:  # type: ignore[override]
        """Which of some rows that were not in the fit are too far along or from the components.

        The two distances share the false alarms. The score distance is held to Hotelling's
        cut-off, and the orthogonal one to the law of the clean rows' own, each measured from the
        components of the others. In wide data, cross-validation may widen that.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        y : None
            Components have no response.
        level : float
            The share of new clean rows that should pass.

        Returns
        -------
        (..., m) booleans
            A Series with the index of `X`, if that is a pandas frame. A row with NaN is False.
        """
        refuse_response(y)
        rule, level, (k, dim) = self._rule, check_share("level", level), self.components.shape[-2:]
        score = float(special.ndtri(level**_ORTHOGONAL_SHARE))
        level = math.sqrt(level) if k < dim else level
        xp, rows = namespace(self.center), new_rows(X, self.center, dim, self._labels)
        with numerics(self.center):
            bulk = Bulk(*xp.unstack(rule["bulks"], axis=-1))
            each = bulk.distance_at(xp.full_like(bulk.df, score))
            across = xp.max(each, axis=-1)
            axes = self.center, self.components, xp.sqrt(self.explained_variance)
        *arrays, along, across = to_library([rows, *axes, cutoff_at(rule, level, k), across])
        with numerics(rows):
            new = projected(*arrays)
            far = (new.score_distances > along) | (new.orthogonal_distances > across[..., None])
            far = (far & ~namespace(far).isnan(new.score_distances)) | is_infinite(arrays[0])
        return labelled_like(far, X)

    def _make_rule(self) -> Rule:
        """The wider law holds. That of the deleted distances allows for heavy tails."""
        fit, xp, (k, dim) = self._record, namespace(self.center), self.components.shape[-2:]
        laws = [fit.own("law_without")]
        is_wide = xp.sum(fit.copies, axis=-1) < _ROWS_PER_COLUMN * dim
        if k < dim and not is_known_false(is_wide):
            along, across = (x[..., None] for x in self.cutoffs(_LOOSE_LEVEL))
            clean = (self.score_distances <= along) & (self.orthogonal_distances <= across)
            with numerics(self.center):
                held_out = held_out_law(fit, clean, self.center, k)
            laws.append(xp.where(is_wide[..., None], held_out, laws[0]))
        return scatter_law(fit, k) | {"bulks": xp.stack(laws, axis=-2)}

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

    @property
    def _record(self) -> ComponentsRecord:
        return self._once("record", self._make_record)

    def _make_record(self) -> ComponentsRecord:
        return ComponentsRecord(
            **self._record_fields(),
            location=self.center,
            components=self.components,
            variances=self.explained_variance,
            distances=self.score_distances,
        )

    def __repr__(self) -> str:
        return self._brief(explained_variance=self.explained_variance)


class Projected(NamedTuple):
    """Rows in terms of some components."""

    scores: Array
    score_distances: Array
    orthogonal_distances: Array  # 0 where they are only rounding error
    is_flat: Array  # the components whose spread is only rounding error


def projected(rows: Array, centre: Array, components: Array, spreads: Array) -> Projected:
    """`spreads` are the standard deviations along the `components`, from the largest."""
    xp = namespace(rows)
    info, (k, dim) = xp.finfo(rows.dtype), components.shape[-2:]
    offset = _NOISE_PER_OFFSET * float(info.eps) * xp.abs(centre)
    widest = spreads[..., :1]
    noise = _NOISE * float(info.eps) * widest + (xp.abs(components) @ offset[..., None])[..., 0]
    is_flat = spreads <= noise
    noise = clamp(noise, float(info.smallest_normal) ** 0.5)
    whitener = components / xp.where(is_flat, _FLAT_WIDTH * noise, spreads)[..., None]
    along = mahalanobis(rows, centre, whitener, xp.astype(is_flat, rows.dtype))
    deviations = rows - centre[..., None, :]
    scores = deviations @ components.mT
    if k == dim:
        return Projected(scores, along, xp.zeros_like(along), is_flat)
    across = _lengths(deviations - scores @ components)
    rounding = _NOISE * float(info.eps) * (_lengths(scores) + widest) + _lengths(offset)[..., None]
    across = xp.where((across <= rounding) & (across < xp.inf), 0.0, across)
    return Projected(scores, along, across, is_flat)


def _lengths(x: Array) -> Array:
    """Along the last axis, with no square that overflows or underflows."""
    xp = namespace(x)
    largest = xp.max(xp.abs(x), axis=-1)
    x = x / xp.where(largest > 0, largest, 1.0)[..., None]
    return xp.where(xp.isfinite(largest), largest * xp.sqrt(row_dot(x, x)), xp.inf)


def _scores(rows: Array, center: Array, components: Array) -> Array:
    return (rows - center[..., None, :]) @ components.mT
