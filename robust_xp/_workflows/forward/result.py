"""The result of a forward search."""

from dataclasses import dataclass, field, replace
from typing import Generic, Self, overload

import numpy as np
from numpy.typing import NDArray

from ..._backend import Array, is_traced, namespace, public, register_result, to_host, tree_map
from ..._data import check_share
from ..._results.fit import STATIC
from ..._results.regression import RegressionFit
from ..._results.scatter import ScatterFit
from ..._util.pickles import Versioned
from ..._util.types import A, Floats
from .envelopes import Law, envelope

MOST_SNAPSHOTS = 100  # of all rows' paths, which at every step would take n^2 / 2 numbers


def snapshot_steps(n_steps: int) -> np.ndarray:
    """Half are evenly spread, and the others are the last, where outliers enter."""
    if n_steps <= MOST_SNAPSHOTS:
        return np.arange(n_steps)
    half = MOST_SNAPSHOTS // 2
    return np.r_[np.linspace(0, n_steps - half - 1, half).astype(int), n_steps - half : n_steps]


@public
@dataclass(frozen=True, repr=False, eq=False)
class ForwardSearch(Versioned, Generic[A]):
    """A forward search, or a stack of them. ``search[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN, and so are the last steps of a
    member that has any.

    Attributes
    ----------
    order : (..., n)
        The rows, counted from 0, by their last entry into the subset. Those that never leave it
        are in the order of their first distances, and omitted rows come last.
    sizes : (..., steps)
        The number of rows in the subset at each step, from about n / 2 to n.
    statistic : (..., steps)
        The least studentised residual, or distance, of the rows outside the subset. It is NaN at
        the last step, which has none.
    threshold : (..., steps)
        On clean data, `statistic` stays below this at every step with probability `level`.
    params : (..., steps, k)
        The subset's coefficients, with the intercept first, or its mean.
    trajectories : (..., snapshots, n)
        Each row's residual over the scale of `fit`, or its distance from the subset.
    trajectory_sizes : (..., snapshots)
        The sizes that those are taken at: all, or else 100 of them.
    fit : RegressionFit or ScatterFit
        Least squares, or the mean and covariance, of the rows that are not `outliers`.
    level : float
    """

    order: A
    sizes: A
    statistic: A
    threshold: A
    params: A
    trajectories: A
    trajectory_sizes: A
    fit: RegressionFit[A] | ScatterFit[A]
    level: float = field(metadata=STATIC)

    def __post_init__(self) -> None:
        register_result(type(self))

    @property
    def status(self) -> A:
        """That of `fit`."""
        return self.fit.status

    @overload
    def outliers(self: "ForwardSearch[Floats]") -> NDArray[np.bool_]: ...
    @overload
    def outliers(self) -> A: ...
    def outliers(self) -> Array:
        """The rows that the test rejects. Clean data has none, with probability `level`.

        Returns
        -------
        (..., n) booleans
            A Series with the data's index, if the data had a pandas index.
        """
        return self.fit._labelled(self.fit.weights == 0)

    def envelope(self, level: float) -> A:
        """The quantile `level` of `statistic` on clean normal data, at each step by itself.

        Parameters
        ----------
        level : float
            The chance that the statistic is below the envelope at one step.
        """
        xp, record = namespace(self.sizes), self.fit._record
        law = Law(isinstance(self.fit, RegressionFit), record.data.n_params - 1)
        n_rows = xp.sum(xp.astype(record.used, self.sizes.dtype), axis=-1)
        return envelope(law, check_share("level", level), False, n_rows, self.sizes)

    def __getitem__(self, index: object) -> Self:
        fit, n_axes = self.fit[index], self.status.ndim
        index = index if isinstance(index, tuple) else (index,)
        index = index if any(part is ... for part in index) else (*index, ...)
        rest = replace(self, fit=None)  # type: ignore[arg-type]
        arrays = tree_map(lambda x: x[(*index, *(slice(None),) * (x.ndim - n_axes))], rest)
        return replace(arrays, fit=fit)

    def __len__(self) -> int:
        return len(self.fit)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        kind = "regression" if isinstance(self.fit, RegressionFit) else "scatter"
        head = f"ForwardSearch({kind}, n={self.order.shape[-1]}"
        if is_traced(self.status):
            return f"{head}, traced)"
        if self.status.ndim:
            return f"{head}, stack={tuple(self.status.shape)})"
        count = np.count_nonzero(to_host(self.fit.weights) == 0)
        return f"{head}, outliers={count}, level={self.level:g})"
