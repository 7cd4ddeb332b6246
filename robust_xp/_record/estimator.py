"""What an estimator declares about itself. All other code asks this record, never a name."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from .._backend import Array
from .._calibration import Calibration
from .._data import Data
from .._losses import Loss
from .check import Checks

if TYPE_CHECKING:
    from .._inference.kinds import Covariances
    from .record import RegressionRecord, ScatterRecord

# What a regression minimises, where other code needs to know: an M-scale of its residuals, as S
# does, or the sum of its loss at a scale that is held fixed, as the M step of MM does.
Objective = Literal["m_scale", "loss_at_fixed_scale"]

_BY_NAME: dict[str, "Estimator"] = {}


class AsStart(NamedTuple):
    """How a regression serves as the `initial` of another."""

    name: str  # what users pass as `initial`
    fit: Callable[..., Any]  # of the checked data, breakdown, n_subsamples, max_iter and rng
    high_breakdown: bool = True
    root: Callable[..., Any] | None = None  # as `Estimator.root`, if it has one only as a start


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """One estimator. Variants that differ in any of these, as raw and reweighted do, have one each.

    Attributes
    ----------
    name
        Saved fits hold it, so it never changes.
    title
        For summaries, plots and messages.
    short_title
        Its name within the title of a fit that is built on it, if not `title`: "LTS" for "raw LTS".
    heading
        A regression summary's first line, from the fit's title and the response's name.
    function
        The public function that gives this estimator at its defaults.
    calibration
        Its small-sample tables. With None, outliers are flagged at the chi-square cut-off.
    covariances
        Those of a regression's coefficients, or a sentence on why it has none; or a function that
        finds either from the fit. For a scatter, those of the `cov_regression` built on it.
    objective
        What it minimises. The deviance test and the final prediction error need a sum of a loss.
    has_m_scale
        Whether its scale is an M-scale under the fit's loss, and so has a standard error.
    has_bootstrap
        Whether its "sandwich" equation includes the scale's effect, as the fast bootstrap needs.
    start
        How it serves as `initial`.
    root
        Its estimating equations, for `differentiable`: a function from a system of `_gradients` to
        the estimates, with their derivatives. With None, it is refused by name.
    monitoring
        ``(path, arguments)`` to the fits along a grid, if it can do better than a call at each
        point. See `Path`.
    reweighted
        What one step of hard rejection makes of it, if that has a record of its own.
    efficiency
        ``(breakdown, dim, dof)`` to the normal efficiency, if that is not in the fit's details.
    remoteness
        What a scatter's `outliers` holds against its cut-off, if not the distances.
    states_breakdown
        Whether its breakdown point is known, and so is shown in summaries.
    any_width
        Whether a scatter may have more columns than rows.
    refuses
        Why it cannot honour "var_weights" or "freq_weights", for each that it cannot.
    checks
        Its own checks, which run beside the general ones of its kind of fit. See `Check`.
    """

    name: str
    title: str
    function: Callable[..., Any] | None = None
    _: KW_ONLY
    short_title: str | None = None
    heading: tuple[str, str] = ("{title} regression", " of {response}")
    calibration: Calibration | None = None
    covariances: "Covariances | str | Callable[[RegressionRecord], Covariances | str]" = (
        "No formula for them is known."
    )
    objective: Objective | None = None
    has_m_scale: bool = False
    has_bootstrap: bool = False
    start: AsStart | None = None
    root: Callable[..., Any] | None = None
    monitoring: Callable[..., Any] | None = None
    reweighted: "Estimator | None" = None
    efficiency: Callable[[Array, int, int], Array] | None = None
    remoteness: "Callable[[ScatterRecord], Array] | None" = None
    states_breakdown: bool = True
    any_width: bool = False
    refuses: Mapping[str, str] = field(default_factory=dict)
    checks: Checks = ()

    def __post_init__(self) -> None:
        if _BY_NAME.setdefault(self.name, self) is not self:
            raise ValueError(f"Two estimators are called {self.name!r}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return estimator_named, (self.name,)

    def __repr__(self) -> str:
        return f"Estimator({self.name!r})"

    def check_weights(self, data: Data) -> None:
        for name, reason in self.refuses.items():
            if getattr(data.as_given, name) is not None:
                subject = self.function.__name__ if self.function else self.title
                raise ValueError(f"{subject} cannot honour {name}: {reason}")

    def method(self, loss: Loss | None = None, title: str | None = None) -> "Method":
        return Method(self, title or self.title, loss)


class Method(NamedTuple):
    """An estimator as one fit used it."""

    estimator: Estimator
    title: str
    loss: Loss | None


def estimators() -> list[Estimator]:
    return list(_BY_NAME.values())


def estimator_named(name: str) -> Estimator:
    if name not in _BY_NAME:
        raise ValueError(f"This release has no estimator {name!r}. Upgrade robust_xp.")
    return _BY_NAME[name]


def estimator_of(function: object) -> Estimator | None:
    """The record behind a public function or a partial of one; None for any other callable."""
    while isinstance(function, functools.partial):
        function = function.func
    return next((e for e in _BY_NAME.values() if e.function and e.function is function), None)


def starts(high_breakdown: bool = False) -> Mapping[str, AsStart]:
    """The estimators that `initial` may name, or only those of high breakdown."""
    found = {e.start.name: e.start for e in _BY_NAME.values() if e.start is not None}
    return {n: found[n] for n in sorted(found) if found[n].high_breakdown or not high_breakdown}


def titles_of(applies: Callable[[Estimator], bool], conjunction: str) -> str:
    """The titles of the estimators to which a test applies, for a refusal: "S and MM"."""
    *most, last = dict.fromkeys(e.title for e in _BY_NAME.values() if applies(e))
    return f"{', '.join(most)} {conjunction} {last}" if most else last
