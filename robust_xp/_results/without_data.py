"""The fits that `Fit.without_data` gives.

Each is of a subclass of its fit's class that lacks the per-row fields. So reading one of those
raises an error that names the cause, and JAX and `tree_map` see only the fields that remain.
"""

import copyreg
import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._backend import Array, full, namespace, register_result, to_host

if TYPE_CHECKING:
    from .fit import Fit

# What reads the rows, other than through a dropped field.
_PROPERTIES = ("_record", "options")
_METHODS = ("_data", "_used_rows", "refit", "summary", "to_frame", "outliers", "checks")
_PER_ROW_DETAILS = ("leverage_weights", "var_weights", "freq_weights")


class NoData(ValueError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr` and tab completion work."""


def _refuse(*arguments: object, **options: object) -> NoReturn:
    raise NoData(
        "That needs the rows of the fit, which without_data() dropped. This copy has the "
        "estimates, and can predict and flag new rows. For anything else, use the full fit."
    )


class _WithoutData:
    """What replaces the parts of a `Fit` that read its rows."""

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    def __reduce__(self: Any) -> tuple[object, ...]:
        """By the public class, whose `__setstate__` comes back here."""
        state = self.__getstate__() | {"_has_data": False}
        return copyreg._reconstructor, (type(self).__bases__[1], object, None), state  # type: ignore[attr-defined]

    def without_data(self) -> object:
        return self

    @property
    def _rule(self: Any) -> dict[str, Array]:
        return self._details.own

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, without data)"

    def _row_counts(self: Any) -> np.ndarray:
        return to_host(self._rule["n_rows"]).astype(int)


@functools.cache
def _subclass(cls: Any) -> type:
    dropped = (*cls._row_fields, "initial")
    fields = {name: x for name, x in cls.__dataclass_fields__.items() if name not in dropped}
    members: dict[str, object] = {"__dataclass_fields__": fields, "__module__": cls.__module__}
    members |= dict.fromkeys((*dropped, *_PROPERTIES), property(_refuse))
    members |= dict.fromkeys(_METHODS, _refuse)
    return type(cls.__name__, (_WithoutData, cls), members)


def mark_without_data(fit: object) -> None:
    """Give `fit`, which has just been made and holds no rows, its subclass."""
    cls: Any = type(fit)
    object.__setattr__(fit, "__class__", _subclass(cls))
    register_result(type(fit))


def without_data(fit: "Fit[Array]") -> Any:
    xp, stack, labels = namespace(fit.weights), tuple(fit.status.shape), fit._labels
    own = {name: x for name, x in (fit._details.own or {}).items() if x.ndim == len(stack)}
    own |= fit._rule | {"n_rows": xp.count_nonzero(fit._used_rows(), axis=-1)}
    details = fit._details._replace(own=own, **dict.fromkeys(_PER_ROW_DETAILS))
    design = labels.design and labels.design.without_data()  # type: ignore[attr-defined]
    fields = {name: x for name, x in vars(fit).items() if name not in (*fit._row_fields, "initial")}
    small = object.__new__(type(fit))
    vars(small).update(
        fields,
        _X=full((*stack, 0, fit._X.shape[-1]), 0.0, fit._X),  # its shape still counts the columns
        _details=details,
        _labels=dataclasses.replace(labels, rows=None, design=design),
        _call=None,
    )
    mark_without_data(small)
    return small
