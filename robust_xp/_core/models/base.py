"""What the search asks of every model: squared residuals, and a step that lowers their sum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from ..._backend import Array, full, gather, namespace
from ..rows import counted, sample_weights


def epsilon(x: Array) -> float:
    """The machine epsilon of the dtype of `x`."""
    return 2.0**-52 if x.dtype == namespace(x).float64 else 2.0**-23


@dataclass(frozen=True)
class Model(ABC):
    """Each member's rows, and how parameters turn them into squared residuals.

    `columns` is ``(members, q, n)``, and `params` are ``(members, candidates, *params_shape)``.
    Where `weights` are asked for, they are for one copy of each row: the model applies
    `freq_weights` itself. Copies keep a subclass's fields, whose arrays have the members first.
    """

    columns: Array
    freq_weights: Array | None = field(default=None, kw_only=True)

    # Whether `step` goes further than reweighting at a step size above 1, given no curvature.
    stretches_steps: ClassVar[bool] = False

    @property
    def residual_dim(self) -> int:
        """The degrees of freedom of a square at the normal model."""
        return 1

    @property
    @abstractmethod
    def params_shape(self) -> tuple[int, ...]:
        """The shape of one candidate's parameters."""

    @property
    def bytes_per_square(self) -> int:
        """The memory that `squares` needs for one row and candidate."""
        return 8

    @abstractmethod
    def squares(self, params: Array) -> Array:
        """Every row's squared residual under each candidate."""

    @abstractmethod
    def floor(self, params: Array) -> Array:
        """The square below which a residual is rounding error."""

    @abstractmethod
    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        """The next parameters, given the loss's `weights` and its second derivative.

        A `step_size` of 1 is a step of iteratively reweighted least squares, which lowers
        ``sum(weights * squares)`` and any penalty. Less is that share of it. More nears Newton's
        step, or without a `curvature` stretches a regression's step.
        """

    def fit(self, weights: Array, previous: Array) -> Array:
        """Each candidate's weighted least-squares parameters, or a step towards them."""
        return self.step(previous, weights, None, full(weights.shape[:2], 1.0, previous))

    def penalized(self, loss: Array, params: Array) -> Array:
        """The objective: each candidate's summed `loss`, plus any penalty on its parameters.

        A penalty suits the criteria that are sums, `TrimmedSum` and `FixedScale`.
        """
        return loss

    def counted(self, weights: Array) -> Array:
        """`weights` ``(members, ..., n)`` times the number of times that each row counts."""
        return weights if self.freq_weights is None else counted(weights, self.freq_weights)

    def is_exact(self, params: Array, threshold: Array) -> Array:
        """Whether each candidate fits the rows within its `threshold` to rounding error."""
        return threshold <= self.floor(params)

    def on_rows(self, rows: Array | None) -> Self:
        """The model on each member's own sample of `rows`; None stands for all."""
        if rows is None:
            return self
        columns = gather(self.columns, rows, axis=-1)
        return replace(self, columns=columns, freq_weights=sample_weights(self.freq_weights, rows))
