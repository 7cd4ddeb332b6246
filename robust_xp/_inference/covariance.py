"""The covariance of a regression's coefficients, and the intervals and tests that rest on it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, eye, full, namespace, numerics, row_dot, to_library
from .._backend.special import f_quantiles, f_tail
from .._backend.trees import leaves, with_leaves
from .._data import check_choice, check_share, new_rows
from .basis import Basis, design_of, lies_in
from .kinds import Kind, covariances_of, kind_of, members_for
from .members import Members, is_single, refuse_exact, residual_df, run, unless_exact
from .record import RegressionRecord


class Covariance(NamedTuple):
    """A covariance kept in factors, so that neither units nor collinearity cost it precision."""

    basis: Basis
    inner: Array
    undetermined: Array
    scale: Array

    def stderr(self, rows: Array | None = None) -> Array:
        """That of each coefficient, or of the fitted value at `rows` of the design."""
        xp = namespace(self.inner)
        directions, sizes = self.basis.coefficients() if rows is None else self.basis.express(rows)
        lengths = xp.sqrt(row_dot(directions @ self.inner, directions))
        lengths = xp.where(lies_in(self.undetermined, directions), xp.inf, lengths)
        return self.scale[..., None] * sizes * lengths

    def matrix(self) -> Array:
        xp = namespace(self.inner)
        directions, sizes = self.basis.coefficients()
        sizes = sizes * self.scale[..., None]
        inner = directions @ self.inner @ directions.mT
        matrix = inner * sizes[..., :, None] * sizes[..., None, :]
        free = lies_in(self.undetermined, directions) & (sizes > 0)
        identity = eye(sizes.shape[-1], sizes)
        unknown = xp.where(identity > 0, xp.inf, identity * xp.nan)
        return xp.where(
            free[..., :, None] | free[..., None, :], unknown, matrix / 2 + matrix.mT / 2
        )


def covariance_of(fit: RegressionRecord, kind: str | None = None, **extras: Array) -> Covariance:
    """The covariance. Where there is none, one fit raises and a stack has NaN."""
    chosen = checked_kind(fit, kind)
    if chosen is None:
        vector = fit.params * float("nan")
        matrix = vector[..., None] * vector[..., None, :]
        return Covariance(Basis(vector, vector, matrix), matrix, matrix, vector[..., 0])
    members = members_for(fit, **extras)
    basis, inner, free = run(_factors, fit, members, bytes_each=chosen.bytes_each, kind=chosen)
    xp = namespace(inner)
    if is_single(fit) and bool(xp.any(xp.isnan(inner)) & (fit.scale > 0)):
        raise ValueError(
            "This fit has no standard errors: so many residuals are tied that their density at "
            "zero cannot be estimated. The response may be too discrete for this estimator."
        )
    return Covariance(basis, inner, free, unless_exact(fit, fit.scale))


def checked_kind(fit: RegressionRecord, name: str | None = None) -> Kind | None:
    kind = kind_of(fit, name)
    if kind is None and not fit.status.ndim:
        raise ValueError(covariances_of(fit))
    refuse_exact(fit, "standard errors")
    return kind


def _factors(
    rows: Members, _: None, *, fit_intercept: bool, kind: Kind
) -> tuple[Basis, Array, Array]:
    linear = kind.linearise(rows, fit_intercept)
    return linear.basis, linear.covariance, linear.undetermined


def cov_params(fit: RegressionRecord, kind: str | None) -> Array:
    with numerics(fit.scale):
        return covariance_of(fit, kind).matrix()


def stderr(fit: RegressionRecord) -> Array:
    with numerics(fit.scale):
        return covariance_of(fit).stderr()


def tvalues(fit: RegressionRecord, errors: Array) -> Array:
    with numerics(errors):
        return fit.params / errors


def pvalues(fit: RegressionRecord, errors: Array) -> Array:
    with numerics(errors):
        return f_tail(tvalues(fit, errors) ** 2, 1, residual_df(fit)[..., None])


def interval(fit: RegressionRecord, centres: Array, errors: Array, level: float) -> Array:
    """Student's intervals about `centres` ``(..., m)``, with their two ends on a last axis."""
    level, data = check_share("level", level), fit.data
    levels = full((data.n_members, 1), level, fit.scale)
    usual = np.array([level]), data.n_rows - data.n_params
    with numerics(errors):
        squares = data.stacked(f_quantiles(levels, 1, data.flat(residual_df(fit)), usual))
        margins = to_library([squares, errors])[0] ** 0.5 * errors
        return namespace(errors).stack([centres - margins, centres + margins], axis=-1)


def predict_interval(
    fit: RegressionRecord, X: ArrayLike, centres: Array, kind: str, level: float
) -> Array:
    check_choice("kind", kind, ("confidence", "prediction"))
    rows = new_rows(X, fit.params, fit.data.X.shape[-1], fit.data.labels)
    xp = namespace(rows)
    with numerics(rows):
        covariance = covariance_of(fit)
        covariance = with_leaves(covariance, to_library([rows, *leaves(covariance)])[1:])
        errors = covariance.stderr(design_of(rows, fit.data.fit_intercept))
        if kind == "prediction":
            errors = xp.hypot(errors, covariance.scale[..., None])
    return interval(fit, centres, errors, level)
