"""What every fit with a linear predictor has: an intercept, and a coefficient for each column."""

from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

from .._backend import Array, namespace, numerics, public, row_dot, to_library
from .._backend.gradients import with_finite_gradient
from .._data import Labels, new_rows, to_arrays
from .._data.frames import check_alignment, is_frame, read_frame
from .._data.options import shape_of
from .._inference.basis import Basis, design_of
from .._util.types import A
from .coefficients import CoefficientFit
from .new_rows import row_labels


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LinearFit(CoefficientFit[A]):
    """A fit whose `params` are the intercept, if there is one, and then the coefficients of X."""

    _y: Array

    _has_response_axis: ClassVar[bool] = False  # whether `params` is (..., k, q), not (..., k)
    _row_fields = (*CoefficientFit._row_fields, "_y")

    @property
    def names(self) -> list[str]:
        """The names of `params`: "intercept", and the columns' own or else "x0", "x1" and so on."""
        columns = self._labels.column_names(self._X.shape[-1])
        return ["intercept", *columns] if self._fit_intercept else columns

    @property
    def coef(self) -> A:
        """The coefficients of the columns of X: `params` without the intercept."""
        return self._at_terms(slice(int(self._fit_intercept), None))

    @property
    def intercept(self) -> A:
        """The intercept; 0 if none was fitted, and NaN if there is no fit."""
        first = self._at_terms(0)
        if not self._fit_intercept:
            xp = namespace(first)
            first = xp.where(xp.isnan(first), first, xp.zeros_like(first))
        return first[()] if first.ndim == 0 else first

    def predict(self, X: ArrayLike) -> A:
        """The fitted values at new rows.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            A frame's columns are matched by name.
        """
        return self._linear_predictor(X)

    def _linear_predictor(self, X: ArrayLike) -> Array:
        return self._predictor_at(self._new_rows(X))

    def _new_rows(self, X: ArrayLike) -> Array:
        return new_rows(X, self.params, self._X.shape[-1], self._labels)

    def _new_responses(self, X: ArrayLike, y: ArrayLike | None, rows: Array) -> Array:
        """y for the `rows` of `X`. A formula's fit can read it from the frame `X`."""
        if y is None:
            if self._labels.design is None:
                raise TypeError("A regression flags rows by their residuals, so pass y with X.")
            y = self._labels.design.response_at(X)  # type: ignore[attr-defined]
        n_rows = rows.shape[-2]
        if self._has_response_axis:
            check_alignment(row_labels(X), row_labels(y))
            names = Labels(columns=self._labels.response)
            values = new_rows(y, self.params, self.params.shape[-1], names, "y")
        elif self._labels.members is not None and is_frame(y) and len(shape_of(y)) == 2:
            check_alignment(row_labels(X), row_labels(y))
            values = read_frame(y, "y", self._labels.members)[0].T
        else:
            (values,), (labels,) = to_arrays(y=y)
            check_alignment(row_labels(X), labels)
            if values.ndim == 0 or (values.shape[-2:] == (n_rows, 1) and n_rows > 1):
                values = namespace(values).reshape(values, values.shape[:-1] or (1,))
        if values.shape[-1 - self._has_response_axis] != n_rows:
            raise ValueError(f"X has {n_rows:,} rows, but y has shape {tuple(values.shape)}.")
        return values

    def _root_leverage(self, rows: Array) -> Array:
        """``sqrt(x' (X' W X)^-1 x)`` at new rows, if `_rule` has a `leverage_basis`."""
        rows, *basis = to_library([rows, *(self._rule[name] for name in Basis._fields)])
        directions, sizes = Basis(*basis).express(design_of(rows, self._fit_intercept))
        return sizes * namespace(rows).sqrt(row_dot(directions, directions))

    def _predictor_at(self, rows: Array) -> Array:
        rows, coef, intercept = to_library([rows, self.coef, self.intercept])
        with numerics(rows):
            predictor = _of_several if self._has_response_axis else _of_one
            return with_finite_gradient(predictor, rows, coef, intercept)

    def _at_terms(self, index: int | slice) -> Array:
        params: Array = self.params
        return params[..., index, :] if self._has_response_axis else params[..., index]

    @property
    def _fit_intercept(self) -> bool:
        params: Array = self.params
        return params.shape[-2 if self._has_response_axis else -1] > self._X.shape[-1]

    def _terms(self) -> dict[str, list[int]]:
        return {
            term.label: [j + self._fit_intercept for j in term.columns]
            for term in getattr(self._labels.design, "terms", ())
        }


def _of_one(rows: Array, coef: Array, intercept: Array) -> Array:
    return (rows @ coef[..., None])[..., 0] + intercept[..., None]


def _of_several(rows: Array, coef: Array, intercept: Array) -> Array:
    return rows @ coef + intercept[..., None, :]
