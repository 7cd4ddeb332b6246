"""The tau scale: an M-scale, times the mean of a wider loss at that scale."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array, by_row_blocks, clamp
from .criteria import TINY, FixedScale, MScale


@dataclass(frozen=True)
class TauScale(MScale):
    """``T sum(rho(ratio * t))``, where ``t = r^2 / T`` and T is the threshold of the M-scale.

    Its gradient is that of an M-estimator with ``psi = psi_wide + W psi_narrow``, where W is
    `blend`, so it descends as an M-scale does. Rough scores are the M-scale's own.
    """

    ratio: float  # the narrow loss's threshold over the wide one's, at most 1

    def score(self, squares: Array, threshold: Array) -> Array:
        return threshold * FixedScale.total(self, squares, threshold / self.ratio)

    def total(self, squares: Array, threshold: Array) -> Array:
        """``sum(rho_wide) + W (sum(rho_narrow) - n b)``, which is score / T to first order."""
        narrow, wide, blend = self._totals_and_blend(squares, threshold)
        return clamp(wide + blend * (narrow - self.max_rejected[:, None]), 0.0)

    def blend(self, squares: Array, threshold: Array) -> Array:
        """``W = sum(rho_wide - t rho_wide') / sum(t rho_narrow')``."""
        return self._totals_and_blend(squares, threshold)[2]

    def weights(self, squares: Array, threshold: Array) -> Array:
        return self._blended(self.loss._weight, squares, threshold)

    def rough_weights(self, squares: Array, threshold: Array) -> Array:
        if self.loss._concave:
            return self.weights(squares, threshold)
        halfway = self.loss._halfway
        return self._blended(lambda t: self.loss._weight(clamp(t, halfway)), squares, threshold)

    def curvature(self, squares: Array, threshold: Array) -> Array:
        return self._blended(self.loss._relative_curvature, squares, threshold)

    def _blended(self, of: Callable[[Array], Array], squares: Array, threshold: Array) -> Array:
        """The mean `of` the two losses, by their shares in the gradient at a residual of 0."""
        inverse = (1 / threshold)[..., None]
        wide_share = (self.ratio / (self.ratio + self.blend(squares, threshold)))[..., None]

        def mixed(part: Array) -> Array:
            t = part * inverse
            narrow = of(t)
            return narrow + wide_share * (of(self.ratio * t) - narrow)

        return by_row_blocks(mixed, squares)

    def _totals_and_blend(self, squares: Array, threshold: Array) -> tuple[Array, Array, Array]:
        narrow, narrow_moment = self._sums(squares, threshold)
        wide, wide_moment = self._sums(squares, threshold / self.ratio)
        return narrow, wide, clamp(wide - wide_moment, 0.0) / (narrow_moment + TINY)
