"""One fit's rows, on the host and without those that were omitted."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, is_traced, to_host
from .._data import Labels, check_count
from .._results.fixed_effects import FixedEffectsFit
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit
from .._util.status import Status

# For the plots that need nothing of the predictors.
WithResiduals = RegressionFit[Array] | FixedEffectsFit[Array]
WITH_RESIDUALS = (RegressionFit, FixedEffectsFit)


class Rows(NamedTuple):
    """The rows to draw. `severity` ranks them for labelling."""

    positions: np.ndarray
    flagged: np.ndarray
    severity: np.ndarray
    labels: Labels
    copies: np.ndarray  # how many times each counts

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.copies)

    def midranks(self, values: np.ndarray) -> np.ndarray:
        """From 1, and for the middle of each row's copies."""
        order = np.argsort(values, kind="stable")
        copies = self.copies[order]
        return (copies.cumsum() - (copies - 1) / 2)[np.argsort(order)]

    def of(self, values: Array) -> np.ndarray:
        """These rows of a per-row array."""
        return to_host(values)[self.positions].astype(float)

    def where(self, chosen: np.ndarray) -> "Rows":
        arrays = self.positions[chosen], self.flagged[chosen], self.severity[chosen]
        return Rows(*arrays, self.labels, self.copies[chosen])

    def worst(self, max_labels: int) -> np.ndarray:
        flagged = np.flatnonzero(self.flagged)
        order = np.argsort(-self.severity[flagged], kind="stable")
        return flagged[order[: check_count("max_labels", max_labels, least=0)]]

    def names(self, chosen: np.ndarray) -> list[str]:
        return [self.labels.row_name(row) for row in self.positions[chosen]]


def check_fit(fit: object, *kinds: type) -> None:
    if not isinstance(fit, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"This plot needs a {wanted}, not {type(fit).__name__}.")
    status = fit.status  # type: ignore[attr-defined]
    if is_traced(status):
        raise TypeError("A fit has no values under jax.jit or jax.vmap. Return it, then plot it.")
    if status.ndim:
        raise ValueError(
            f"A plot shows one fit, but this is a stack of shape {tuple(status.shape)}. Select "
            f"one, as in fit[{', '.join('0' * status.ndim)}]."
        )


def used_positions(fit: Any, *kinds: type) -> np.ndarray:
    """Where the rows of one fit are, which must be of one of the `kinds`."""
    check_fit(fit, *kinds)
    positions = np.flatnonzero(to_host(fit._record.used))
    if not positions.size:
        name = Status(int(to_host(fit.status))).name
        raise ValueError(f"There is nothing to plot: the fit is NaN, with status {name}.")
    return positions


def rows_of(fit: Any, level: float, *kinds: type) -> Rows:
    positions = used_positions(fit, *kinds)
    sizes = to_host(fit.distances if isinstance(fit, ScatterFit) else fit._record.residuals)
    flagged = to_host(fit.outliers(level))
    copies = to_host(fit._record.copies)[positions].astype(float)
    return Rows(positions, flagged[positions], np.abs(sizes[positions]), fit._labels, copies)


def shown_distances(fit: ScatterFit) -> Array:
    """The distances to draw beside a cut-off. In wide data the plain ones cannot be held to it."""
    return fit._remoteness() if fit._record.estimator.any_width else fit.distances


def cutoff_of(fit: Any, level: float, simultaneous: bool = False) -> Any:
    """What `fit.outliers` holds scaled residuals or distances against."""
    dim = fit._record.data.n_columns if isinstance(fit, ScatterFit) else 1
    return to_host(fit._cutoff(level, simultaneous, dim)).astype(float)[()]


def in_own_units(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column over its largest size, so that no square overflows, and those sizes."""
    units = np.max(np.abs(values), axis=0)
    units = np.where(units > 0, units, 1.0)
    return values / units, units
