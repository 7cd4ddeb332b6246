"""A named reason to distrust a fit. `_checks` has the checks, and runs them."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

from .._backend import Array

if TYPE_CHECKING:
    from .record import FitRecord

Record = TypeVar("Record", bound="FitRecord")


@dataclass(frozen=True, eq=False)
class Check(Generic[Record]):
    """One entry of ``fit.checks()``.

    Attributes
    ----------
    name
        Its key there, and its column in ``to_frame("fits")``.
    find
        Booleans with the stack's shape, True where there is a problem. It is array code, so it
        must run under `jax.jit`.
    message
        For the record of one fit that `find` marked: the cause, the coefficient or column, the size
        of the effect and the cure. It begins in lower case, since it may follow "In fit[3], ".
    screen
        A cheap score with the stack's shape. Only members with a positive one can be marked, and
        `find` gets a record of just those, unless JAX is tracing. Higher scores are more urgent.
        None stands for no positive score.
    warns
        "always" if it runs when any fit is made, and "single" if stacks wait until they are asked.
        With "never", it shows only in `checks`, summaries and tables.
    false_alarms
        The share of clean fits that it may mark. A stack warns only of significantly more.
    applies
        Whether a fit has this check. It must not depend on the values of the fit's arrays.
    """

    name: str
    find: Callable[[Record], Array]
    message: Callable[[Record], str]
    _: KW_ONLY
    screen: Callable[[Record], Array | None] | None = None
    warns: Literal["always", "single", "never"] = "never"
    false_alarms: float = 0.0
    applies: Callable[[Record], bool] | None = None


Checks = tuple[Check[Any], ...]
