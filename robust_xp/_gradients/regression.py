"""The estimating equations of a regression."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._backend import (
    Array,
    eye,
    invert,
    namespace,
    select,
)
from .._backend.gradients import stop_gradient, with_gradient_of
from .._backend.safe_derivatives import finite_part
from .._inference.basis import design_of
from .._record.record import RegressionRecord
from .._util.status import Status
from .system import FitSystem


class RegressionEstimate(NamedTuple):
    """A regression's arrays as functions of the data. Only their derivatives are used."""

    params: Array
    scale: Array
    weights: Array
    objective: Array


class RegressionSystem(FitSystem):
    """A regression, with rows scaled by the roots of any variance weights.

    Its unknowns are delta, where ``params = fit.params + scale T delta`` and T makes the weighted
    design orthonormal. An exact fit has no derivative in most directions. It gets that of least
    squares on its hyperplane's rows, which is right along any change that keeps it exact.

    Attributes
    ----------
    scale
        The fit's, as a constant; 1 if it is `exact`.
    whitened
        The design times T; 0 in omitted rows.
    start_params, start_scale
        Those of the fit that this one was built on, with their gradients.
    """

    def __init__(
        self,
        fit: RegressionRecord,
        arrays: Mapping[str, Array],
        start: tuple[Array, Array] | None,
        options: Mapping[str, Any],
    ) -> None:
        xp = namespace(fit.params)
        active = xp.isfinite(fit.scale) & (fit.status != int(Status.SINGULAR))
        super().__init__(fit, active, arrays.get("freq_weights"), options)
        self.exact = fit.scale == 0
        self.scale = xp.where(active & ~self.exact, fit.scale, 1.0)
        self.n_params, self._params = fit.params.shape[-1], self.own(fit.params)
        self.start_params, self.start_scale = map(self.own, start or (fit.params, fit.scale))

        X, self._y = (finite_part(self.own(arrays[name])) for name in ("X", "y"))
        self._design = design_of(X, fit.data.as_given.fit_intercept)
        self._roots = xp.astype(self.used, X.dtype)
        if "var_weights" in arrays:
            self._roots = self._roots * xp.sqrt(xp.where(self.used, arrays["var_weights"], 1.0))

        design = self._design * self._roots[..., None]
        shares = stop_gradient(self.counts) * self.weights
        shares = shares / xp.sum(shares, axis=-1, keepdims=True)
        weighted = finite_part(xp.sqrt(shares)[..., None] * stop_gradient(design))
        triangle = xp.linalg.qr(weighted)[1]
        identity = xp.broadcast_to(eye(self.n_params, X), triangle.shape)
        self._basis = invert(select(active, triangle, identity))[0]
        self.whitened = design @ self._basis

    def residuals(self, params: Array | None = None) -> Array:
        """The residuals at `params` or the fit's, over `scale`; 1 in omitted rows."""
        xp, params = namespace(self._y), self._params if params is None else params
        residuals = (self._y - (self._design @ params[..., None])[..., 0]) * self._roots
        return xp.where(self.used, residuals / self.scale[..., None], 1.0)

    def solve(
        self,
        psi: Callable[..., Array],
        *inputs: Array,
        counts: Array | None = None,
        scale_excess: Callable[[Array, Array], Array] | None = None,
    ) -> tuple[Array, Array]:
        """The params that solve ``sum(f psi(u, *inputs) x) = 0``, and s.

        Here u is a residual over s times `scale`, and `counts` takes the place of f. With
        `scale_excess`, s is a further unknown with ``scale_excess(u, f) = 0``. Otherwise it is 1.
        """
        xp, k, exact = namespace(self.counts), self.n_params, self.exact[..., None]
        plain = stop_gradient(self.counts) * self.weights

        def equation(theta: Array, u: Array, x: Array, counts: Array, *inputs: Array) -> Array:
            u = u - (x @ theta[..., :k, None])[..., 0]
            if scale_excess is not None:
                u = u * xp.exp(-theta[..., k:])
            on_plane = plain * (u - stop_gradient(first))
            scores = xp.where(exact, on_plane, counts * psi(u, *inputs))
            means = xp.moveaxis(self.mean(xp.moveaxis(x, -1, 0), scores), 0, -1)
            if scale_excess is None:
                return means
            excess = xp.where(exact, theta[..., k:], scale_excess(u, counts)[..., None])
            return xp.concat([means, excess], axis=-1)

        first = self.residuals()
        counts, size = self.counts if counts is None else counts, k + (scale_excess is not None)
        theta = self.root(equation, size, first, self.whitened, counts, *inputs)
        change = self.scale[..., None] * (self._basis @ theta[..., :k, None])[..., 0]
        return self._params + change, xp.exp(xp.sum(theta[..., k:], axis=-1))

    def psi(self, u: Array) -> Array:
        """That of the fit's loss and constant, with a slope of at most 1 from the origin."""
        c = self.fit.details.c[..., None]
        return self.loss.psi(u / c) * c / (2 * self.loss._top_slope)

    def m_estimate(self, s: Array) -> RegressionEstimate:
        """The root of ``sum(f psi(u / s) x) = 0``, at a scale s times the fit's, now 1."""
        params = self.solve(lambda u, s: self.psi(u / s), s[..., None])[0]
        return self.smooth_estimate(params, s)

    def smooth_estimate(self, params: Array, s: Array) -> RegressionEstimate:
        """The estimate with its loss's weights, and the sum of that loss as its objective."""
        a = self.residuals(params) / (s * self.fit.details.c)[..., None]
        total = namespace(a).sum(self.counts * self.loss.rho(a), axis=-1)
        return RegressionEstimate(params, self.scale * s, self.loss.weight(a), total)

    def least_squares(self, counts: Array) -> tuple[Array, Array]:
        """The params with these weights, and their weighted sum of squared residuals."""
        xp, kept = namespace(counts), stop_gradient(counts) > 0
        params = self.solve(lambda u: xp.where(kept, u, 0.0), counts=counts)[0]
        residuals = xp.where(kept, self.residuals(params), 0.0) * self.scale[..., None]
        return params, xp.sum(counts * residuals**2, axis=-1)

    def changes(self, estimate: RegressionEstimate) -> dict[str, Array]:
        """For each of the fit's arrays, one with its derivatives."""
        xp = namespace(estimate.params)
        params = with_gradient_of(self._params, self.own(estimate.params))
        fitted = (self._design @ params[..., None])[..., 0]
        arrays = {"params": params, "fitted": fitted, "residuals": self._y - fitted}
        for name in ("scale", "weights", "objective"):  # which are 0 or 1 in an exact fit
            x = getattr(estimate, name)
            arrays[name] = select(self.exact, xp.zeros_like(stop_gradient(x)), x)
        return {name: self.own(x) for name, x in arrays.items()}
