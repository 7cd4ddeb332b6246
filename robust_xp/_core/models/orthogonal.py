"""A hyperplane whose residuals are measured at right angles to it, in the user's units."""

from dataclasses import dataclass
from typing import ClassVar

from ..._backend import (
    Array,
    clamp,
    diagonal,
    eigenvectors,
    inverse_cholesky,
    namespace,
    row_dot,
    select,
    solve,
    subset_moments,
)
from .moments import ridged
from .regression import RegressionModel


@dataclass(frozen=True)
class OrthogonalModel(RegressionModel):
    """The parameters are scaled so that the hyperplane's normal has length 1.

    That length depends on the columns' units, so `transform` must start from columns that are
    only centred, and all over one common unit.
    """

    fits_categories: ClassVar[bool] = False
    stretches_steps: ClassVar[bool] = False
    n_constant: ClassVar[int] = 1  # leading coordinates that have no error: the intercept's

    def in_standard_units(self, squares: Array) -> Array:
        return squares  # the normal has length 1 in those units already

    def fit_subsets(self, subsets: Array) -> Array:
        # The rows of a subset lie on their hyperplane, however residuals are measured.
        return self._unit(super().from_moments(subset_moments(self.columns, subsets), None))

    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        """Total least squares: the longest normal for a given sum of squares."""
        xp = namespace(moments)
        whitener = inverse_cholesky(ridged(moments))
        normals = whitener @ self._to_normal[:, None, ...]
        normals = normals / xp.max(xp.abs(normals), axis=(-2, -1), keepdims=True)
        params = (eigenvectors(normals @ normals.mT)[..., -1:, :] @ whitener)[..., 0, :]
        # Rounding can leave the moments of rows on one hyperplane with no Cholesky factor.
        is_factored = xp.all(xp.isfinite(params), axis=-1)
        return self._unit(select(is_factored, params, super().from_moments(moments, None)))

    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        """A step that keeps the normal's length to first order, with its Lagrange multiplier."""
        xp, metric = namespace(params), self._to_normal @ self._to_normal.mT
        moments = self.moments(weights)
        best = self.from_moments(moments, None)
        multiplier = row_dot(best, row_dot(moments, best[..., None, :]))
        if curvature is not None:
            boldness = clamp(step_size, 1.0)[..., None]
            moments = self.moments(curvature + (weights - curvature) / boldness)
        hessian = moments - multiplier[..., None, None] * metric[:, None, ...]
        gradient = self.counted(weights * self.residuals(params)) @ self.columns.mT

        outward = params @ metric
        gradient = gradient - outward * row_dot(params, gradient)[..., None]
        hessian = (
            hessian - row_dot(hessian, params[..., None, :])[..., None] * outward[..., None, :]
        )
        hessian = hessian - outward[..., None] * (params[..., None, :] @ hessian)
        # Only the direction of `params` is left free, and this term fixes it.
        stiffness = xp.mean(xp.abs(diagonal(hessian)), axis=-1) / row_dot(outward, outward)
        hessian = hessian + (stiffness[..., None] * outward)[..., None] * outward[..., None, :]
        change = solve(ridged(hessian), gradient)
        return self._unit(params - clamp(step_size, high=1.0)[..., None] * change)

    @property
    def _to_normal(self) -> Array:
        return namespace(self.columns).astype(
            self.transform[..., self.n_constant :], self.columns.dtype
        )

    def _unit(self, params: Array) -> Array:
        normal = params @ self._to_normal
        return params / namespace(params).sqrt(row_dot(normal, normal))[..., None]


@dataclass(frozen=True)
class OrthogonalModelThroughOrigin(OrthogonalModel):
    n_constant: ClassVar[int] = 0
