"""Tuning constants, efficiencies and consistency factors at the normal model.

All follow from truncated moments of the chi distribution, as in Riani, Cerioli and Torti (2014),
"On consistency factors and efficiency of robust S-estimators", TEST 23, 356-387. They are computed
on the host and take NumPy arrays.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ._backend import Array
from ._losses import resolve_loss
from ._losses.base import Loss
from ._losses.chi import checked_dim, chi2_quantile, moment_below
from ._util.types import A, Floats, LossName

__all__ = [
    "LossProperties",
    "loss_properties",
    "trimming_consistency_factor",
    "truncated_moment",
    "tuning_constant",
]


@dataclass(frozen=True)
class LossProperties(Generic[A]):
    """What a tuning constant gives at the normal model.

    Attributes
    ----------
    breakdown
        The breakdown point of the S-estimator; 0 for an unbounded loss.
    efficiency
        The efficiency for location, or for regression when ``dim=1``.
    shape_efficiency
        The efficiency for an off-diagonal element of the scatter matrix.
    scale_efficiency
        The efficiency for a diagonal element; when ``dim=1``, for the scale.
    """

    breakdown: A
    efficiency: A
    shape_efficiency: A
    scale_efficiency: A


@overload
def tuning_constant(
    loss: LossName | Loss = "biweight",
    *,
    dim: int = 1,
    breakdown: float | None = None,
    efficiency: float | None = None,
    shape_efficiency: float | None = None,
    scale_efficiency: float | None = None,
) -> float: ...
@overload
def tuning_constant(
    loss: LossName | Loss = "biweight",
    *,
    dim: int = 1,
    breakdown: ArrayLike | None = None,
    efficiency: ArrayLike | None = None,
    shape_efficiency: ArrayLike | None = None,
    scale_efficiency: ArrayLike | None = None,
) -> Floats: ...
def tuning_constant(
    loss: LossName | Loss = "biweight",
    *,
    dim: int = 1,
    breakdown: ArrayLike | None = None,
    efficiency: ArrayLike | None = None,
    shape_efficiency: ArrayLike | None = None,
    scale_efficiency: ArrayLike | None = None,
) -> Array:
    """The constant c that gives a loss the breakdown point or the efficiency asked for.

    Parameters
    ----------
    loss : str or Loss
        A loss from `robust_xp.losses`, or its name.
    dim : int
        The number of variables; 1 for regression.
    breakdown, efficiency, shape_efficiency, scale_efficiency : float or array
        Exactly one target, as defined in `LossProperties`.

    Returns
    -------
    float or ndarray
        In the shape of the target.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(rx.tuning_constant("biweight", breakdown=0.5), 6)
    1.547645
    >>> rx.tuning_constant("biweight", efficiency=[0.85, 0.95]).round(4)
    array([3.4437, 4.6851])
    """
    targets = {
        "breakdown": breakdown,
        "efficiency": efficiency,
        "shape_efficiency": shape_efficiency,
        "scale_efficiency": scale_efficiency,
    }
    given = {name: value for name, value in targets.items() if value is not None}
    if len(given) != 1:
        raise ValueError(f"Give exactly one of {', '.join(targets)}; got {len(given)}.")
    ((measure, value),) = given.items()
    loss = resolve_loss(loss, dim=checked_dim(dim), bounded=measure == "breakdown")
    wanted = np.asarray(value, dtype=float)
    constants = _constants(loss, int(dim), measure, tuple(wanted.ravel().tolist()))
    return _scalar_or_array(np.reshape(constants, wanted.shape))


@overload
def loss_properties(loss: LossName | Loss, c: float, *, dim: int = 1) -> LossProperties[float]: ...
@overload
def loss_properties(
    loss: LossName | Loss, c: ArrayLike, *, dim: int = 1
) -> LossProperties[Floats]: ...
def loss_properties(loss: LossName | Loss, c: ArrayLike, *, dim: int = 1) -> LossProperties[Array]:
    """The breakdown point and efficiencies of a loss with tuning constant `c`.

    Parameters
    ----------
    loss : str or Loss
        A loss from `robust_xp.losses`, or its name.
    c : float or array
        The tuning constant, in standard deviations.
    dim : int
        The number of variables; 1 for regression.

    Examples
    --------
    >>> import robust_xp as rx
    >>> properties = rx.loss_properties("biweight", 2.660803, dim=2)
    >>> round(properties.breakdown, 4), round(properties.efficiency, 4)
    (0.5, 0.5796)
    """
    loss = resolve_loss(loss, dim=checked_dim(dim))
    constants = np.asarray(c, dtype=float)
    if not np.all(np.isfinite(constants) & (constants > 0)):
        raise ValueError(f"c must be positive and finite, not {c!r}.")
    values = {name: _measured(name, loss, constants, int(dim)) for name in _MEASURES}
    mean_loss = values["breakdown"]
    values["breakdown"] = np.minimum(mean_loss, 1 - mean_loss) if loss.bounded else 0 * mean_loss
    return LossProperties(**{name: _scalar_or_array(value) for name, value in values.items()})


@overload
def truncated_moment(order: float, c: float, *, dim: int = 1, lower: float = 0) -> float: ...
@overload
def truncated_moment(
    order: ArrayLike, c: ArrayLike, *, dim: int = 1, lower: ArrayLike = 0
) -> Floats: ...
def truncated_moment(
    order: ArrayLike, c: ArrayLike, *, dim: int = 1, lower: ArrayLike = 0
) -> Array:
    """``E[d^order; lower < d <= c]``, where d is the length of a standard normal vector.

    Parameters
    ----------
    order : float or array
        The power of d.
    c : float or array
        The upper limit of d.
    dim : int
        The number of variables; 1 for regression.
    lower : float or array
        The lower limit of d.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(rx.tuning.truncated_moment(4, float("inf"), dim=3), 10)
    15.0
    """
    checked_dim(dim)
    low, high = np.asarray(lower), np.asarray(c)
    if not (np.all(np.asarray(order) >= 0) and np.all((low >= 0) & (low <= high))):
        raise ValueError("A truncated moment needs order >= 0 and 0 <= lower <= c.")
    return _scalar_or_array(moment_below(order, c, dim) - moment_below(order, lower, dim))


@overload
def trimming_consistency_factor(coverage: float, *, dim: int = 1) -> float: ...
@overload
def trimming_consistency_factor(coverage: ArrayLike, *, dim: int = 1) -> Floats: ...
def trimming_consistency_factor(coverage: ArrayLike, *, dim: int = 1) -> Array:
    """The factor that makes the covariance of the central share `coverage` of normal data right.

    It is ``coverage / P(chi2(dim + 2) <= q)``, with q the `coverage` quantile of ``chi2(dim)``.

    Parameters
    ----------
    coverage : float or array
        The share of rows that are kept, above 0 and at most 1.
    dim : int
        The number of variables; 1 for regression.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(rx.tuning.trimming_consistency_factor(0.5, dim=2), 4)
    3.2589
    """
    compute = _trimming_factor if isinstance(coverage, float) else _trimming_factor.__wrapped__
    return compute(coverage, checked_dim(dim))


@functools.lru_cache(maxsize=1024)
def _trimming_factor(coverage: ArrayLike, dim: int) -> Array:
    share = np.asarray(coverage, dtype=float)
    if not np.all((share > 0) & (share <= 1)):
        raise ValueError(f"coverage must be above 0 and at most 1, not {coverage!r}.")
    radius = np.sqrt(chi2_quantile(share, dim))
    return _scalar_or_array(share * dim / moment_below(2, radius, dim))


# Integration by parts has removed psi' from the paper's formulas, so a loss may have corners.


def _mean_loss(loss: Loss, c: np.ndarray, dim: int) -> np.ndarray:
    return loss._expectation((1, 0, 0), c, dim)


def _efficiency(loss: Loss, c: np.ndarray, dim: int) -> np.ndarray:
    """``E[psi d]^2 / (dim E[psi^2])``."""
    psi_d, psi_squared = loss._expectations(((0, 1, 1), (0, 2, 0)), c, dim)
    return (c * psi_d) ** 2 / (dim * psi_squared)


def _shape_efficiency(loss: Loss, c: np.ndarray, dim: int) -> np.ndarray:
    psi_d3, psi_d_squared = loss._expectations(_K1_POWERS, c, dim)
    return 1 / _k1(psi_d3, psi_d_squared, c, dim)


def _scale_efficiency(loss: Loss, c: np.ndarray, dim: int) -> np.ndarray:
    """``2 / (2 k1 + k2)``, where ``k2 = 4 var(rho) / E[psi d]^2 - 2 k1 / dim``."""
    powers = (1, 0, 0), (2, 0, 0), (0, 1, 1), *_K1_POWERS
    rho, rho_squared, psi_d, psi_d3, psi_d_squared = loss._expectations(powers, c, dim)
    k1 = _k1(psi_d3, psi_d_squared, c, dim)
    return 2 / (2 * k1 * (1 - 1 / dim) + 4 * (rho_squared - rho**2) / psi_d**2)


_K1_POWERS = (0, 1, 3), (0, 2, 2)


def _k1(psi_d3: np.ndarray, psi_d_squared: np.ndarray, c: np.ndarray, dim: int) -> np.ndarray:
    """``dim (dim + 2) E[psi^2 d^2] / E[psi d^3]^2``."""
    return dim * (dim + 2) * psi_d_squared / (c**2 * psi_d3) ** 2


_MEASURES: dict[str, Callable[[Loss, np.ndarray, int], np.ndarray]] = {
    "breakdown": _mean_loss,
    "efficiency": _efficiency,
    "shape_efficiency": _shape_efficiency,
    "scale_efficiency": _scale_efficiency,
}


def _measured(measure: str, loss: Loss, c: np.ndarray, dim: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = _MEASURES[measure](loss, np.clip(c, 1e-15, 1e15), dim)
    # 0 / 0 means that psi vanishes wherever the distance has any probability.
    return np.where(values > 0, np.minimum(values, 1), 0)


@functools.lru_cache(maxsize=1024)
def _constants(loss: Loss, dim: int, measure: str, targets: tuple[float, ...]) -> tuple[float, ...]:
    wanted = np.array(targets)
    sign = -1 if measure == "breakdown" else 1

    def rising(log_c: np.ndarray) -> np.ndarray:
        return sign * _measured(measure, loss, np.exp(log_c), dim)

    grid, values = _up_to_peak(rising, dim)
    # Where the function dips, this brackets its last rise through each target.
    least_ahead = np.minimum.accumulate(values[::-1])[::-1]
    low, high = sorted(sign * least_ahead[[0, -1]])
    high = 0.5 if measure == "breakdown" else high
    outside = ~((wanted > low) & (wanted <= high) & (wanted < 1))
    if outside.any():
        raise ValueError(
            f"No tuning constant gives the {loss.name} loss {measure}={wanted[outside][0]:g} with "
            f"dim={dim}. The attainable range is from {round(low, 4):g} to {round(high, 4):g}"
            + (", without 0." if measure == "breakdown" else ", without its ends.")
        )
    above = np.clip(np.searchsorted(least_ahead, sign * wanted), 1, grid.size - 1)
    ends = np.stack([above - 1, above])

    def excess(values: np.ndarray) -> np.ndarray:
        # On the logit scale the measures do not flatten out towards 0 and 1.
        return special.logit(np.clip(sign * values, 1e-300, 1 - 1e-16)) - special.logit(wanted)

    roots = _find_roots(lambda x: excess(rising(x)), grid[ends], excess(values[ends]))
    return tuple(np.exp(roots).tolist())


def _up_to_peak(function: Callable[..., np.ndarray], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A grid of log c and the function on it, as far as its maximum."""
    grid = np.log(dim) / 2 + np.r_[-7:-1.5:0.75, -1.5:2:0.0625, 2:10:0.75]
    # Far below the typical distance the moments vanish, and their ratios are rounding error.
    grid = np.unique(np.maximum(grid, np.log(max(np.sqrt(dim) - 4, 1e-9))))
    values = function(grid)
    top = int(np.argmax(values >= values.max() - 1e-13))
    # Rocke's efficiency falls again, so its peak lies between the points of the grid.
    for _ in range(3 if top and values[-1] < values[top] - 1e-9 else 0):
        finer = np.linspace(grid[top - 1], grid[min(top + 1, grid.size - 1)], 17)
        grid, values = np.r_[grid[: top - 1], finer], np.r_[values[: top - 1], function(finer)]
        top = int(np.argmax(values))
    return grid[: top + 1], values[: top + 1]


def _find_roots(
    function: Callable[..., np.ndarray], ends: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Bracketed roots by the Anderson-Bjorck rule. Importing SciPy's would take far longer."""
    (old, new), (at_old, at_new) = ends, at
    for _ in range(100):
        settled = (np.abs(at_new) < 1e-12) | (at_new == at_old)
        step = np.where(settled, 0, at_new * (new - old) / np.where(settled, 1, at_new - at_old))
        trial = new - step
        if np.all(np.abs(step) < 1e-11):
            break
        at_trial = function(trial)
        crossed = at_trial * at_new < 0
        damping = 1 - at_trial / np.where(at_new == 0, 1, at_new)
        at_old = np.where(crossed, at_new, at_old * np.where(damping > 0.1, damping, 0.5))
        old, new, at_new = np.where(crossed, new, old), trial, np.where(settled, 0, at_trial)
    return trial


def _scalar_or_array(values: np.ndarray) -> Array:
    return float(values) if np.ndim(values) == 0 else values
