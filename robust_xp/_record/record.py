"""All that is known of a fit, for the code that draws conclusions from it."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, namespace
from .._backend.memo import Memo
from .._calibration import Calibration
from .._data import Data
from .estimator import Estimator, Method


class Details(NamedTuple):
    """An estimator's constants for each member, and None where one does not apply."""

    breakdown: Array = 0.0  # the nominal one
    c: Array = None  # the loss's constant or the rejection's cut-off, in scales or distances
    efficiency: Array = None  # at the normal
    scale_c: Array = None  # the constant of the scale's loss, if that is not `c`
    leverage_weights: Array = None  # for each row
    var_weights: Array = None  # the user's, for each row
    freq_weights: Array = None
    own: dict[str, Array] | None = None  # what only this estimator's own code reads


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord(Memo):
    """A fit or a stack of them. Every array has the stack's axes first."""

    method: Method
    details: Details
    data: Data
    used: Array  # False for omitted rows, and for all rows of a member that has no fit
    status: Array
    weights: Array
    initial: "FitRecord | None"

    @property
    def estimator(self) -> Estimator:
        return self.method.estimator

    @property
    def calibration(self) -> Calibration | None:
        """The tables behind this fit's cut-offs, which may depend on its first stage."""
        own = self.estimator.calibration
        first = self.initial and self.initial.estimator.calibration
        return own.after.get(first, own) if own and first else own

    @property
    def copies(self) -> Array:
        """How many times each row counts, as floats."""
        if self.data.freq_weights is not None:
            return self.data.freq_weights
        return namespace(self.used).astype(self.used, self.weights.dtype)

    def own(self, name: str) -> Array:
        return (self.details.own or {})[name]


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionRecord(FitRecord):
    """With variance weights, the data, residuals and fitted values are those of the scaled rows."""

    params: Array
    scale: Array
    residuals: Array
    fitted: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ScatterRecord(FitRecord):
    location: Array
    covariance: Array
    distances: Array
    whitener: Array  # triangular: a row less the location, times this, is spherical
    flat: Array  # 1 for the whitened coordinates in which an exact fit has no spread


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentsRecord(FitRecord):
    location: Array
    components: Array
    variances: Array
    distances: Array  # the score distances

    @property
    def whitener(self) -> Array:
        """``(..., k, p)``: a row less the location, times this, has spherical scores."""
        return self.components / namespace(self.variances).sqrt(self.variances)[..., None]
