"""`@public_estimator`, which lets a fit remember its call, and `options` and `refit` from that."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._backend import Array, is_traced, public, to_host
from .._data.frames import Labelled, is_frame
from .._data.labels import Labels
from .._data.options import WEIGHT_OPTIONS, shape_of
from .._record.call import INITIAL_FIT, INITIAL_PARAMS, Call, Saved

if TYPE_CHECKING:
    from .fit import Fit

Function = TypeVar("Function", bound=Callable[..., object])
Result = TypeVar("Result")

_DATA = ("X", "y", "Y", "x", "series", "fit")  # parameters that are no options
_HELD_AS_ARRAYS = ("breakdown", "efficiency")
_FLOAT32_ROUNDING = 1e-6


def public_estimator(definition: Function, data: Sequence[str] = ()) -> Function:
    """`@public`, for a function whose fit keeps its options and can be refitted.

    `data` names the parameters that are no options, if it does not use the usual names.
    """
    parameters = inspect.signature(definition).parameters
    positional = [name for name, x in parameters.items() if x.kind is x.POSITIONAL_OR_KEYWORD]
    follows_initial = positional[:1] == ["fit"]

    @functools.wraps(definition)
    def estimate(*arguments: object, **options: object) -> Any:
        named = dict(zip(positional, arguments, strict=False), **options)
        given = _without_arrays({name: x for name, x in named.items() if name not in data})
        return with_call(definition(*arguments, **options), Call(marked, given, 0, follows_initial))

    marked = public(estimate)
    return marked  # type: ignore[return-value]


def call_of(function: Callable[..., object], options: Mapping[str, object]) -> Call:
    return Call(function, _without_arrays(options))


def _without_arrays(options: Mapping[str, object]) -> dict[str, object]:
    """The options that a fit does not hold among its arrays, as they are before the call."""
    kept = {name: x for name, x in options.items() if name not in _DATA + WEIGHT_OPTIONS}
    if not isinstance(start := kept.get("initial"), str | None):
        kept["initial"] = INITIAL_FIT if hasattr(start, "status") else INITIAL_PARAMS
    for name, value in kept.items():
        if is_traced(value):
            kept[name] = Saved(None)
        elif name == "rng" and not isinstance(value, int):  # the call will advance a generator
            kept[name] = copy.deepcopy(value)
    return kept


def with_call(fit: Result, call: Call) -> Result:
    """A copy of `fit` that knows its call, as do the earlier fits that the same call made."""
    if not hasattr(fit, "_call"):  # a user's estimator may return a result of its own
        return fit
    fields = {**vars(fit), "_call": call}
    initial = fields["initial"]
    is_given = call.follows_initial or call.has_given_start
    if initial is not None and initial._call is None and not is_given:
        fields["initial"] = with_call(initial, call.deeper())
    called: Any = object.__new__(type(fit))
    vars(called).update(fields)
    # One fit keeps what its checks found. A stack's, or scaled rows, would take much memory.
    if not called.status.ndim and called._details.var_weights is None:
        called._inherit(fit)
    return called


def options_of(fit: "Fit[Array]") -> dict[str, object]:
    call = _known_call(fit)
    parameters = inspect.signature(call.function).parameters
    options = {
        name: x.default
        for name, x in parameters.items()
        if x.default is not x.empty and name not in _DATA
    }
    options |= call.options
    passes_on = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
    for name in WEIGHT_OPTIONS:
        if (weights := getattr(fit._details, name)) is not None and (name in options or passes_on):
            options[name] = weights
    for name in _HELD_AS_ARRAYS:
        if options.get(name) is not None and (call.depth == 0 or name == "breakdown"):
            options[name] = _as_held(options[name], getattr(fit._details, name))
    if call.has_given_start:
        is_fit = options["initial"] == INITIAL_FIT
        options["initial"] = fit.initial if is_fit else fit.initial.params
    return options


def _as_held(option: Any, held: Array) -> object:
    """The option's value for this very fit, which may be one point of a monitored grid."""
    if held is None or is_traced(held):
        return option
    values = np.unique(to_host(held))
    if len(values) != 1 or not values[0] > 0:
        return option
    matching = [x for x in np.ravel(option) if abs(x - values[0]) < _FLOAT32_ROUNDING]
    return float(matching[0] if matching else values[0])


def refitted(fit: "Fit[Array]", data: tuple[object, ...], changes: dict[str, object]) -> Any:
    call = _known_call(fit)
    if call.follows_initial:
        own = {name: changes.pop(name) for name in options_of(fit) if name in changes}
        return call.function(refitted(fit.initial, data, changes), **options_of(fit) | own)
    options = options_of(fit) | changes
    for name in _HELD_AS_ARRAYS:
        if name not in changes and np.ndim(options.get(name)):  # type: ignore[arg-type]
            raise ValueError(
                f"These fits differ in {name}, so they have no one call. Refit one of them, as in "
                f"fits[0].refit(...), pass {name}, or call rx.monitor again."
            )
    if "rng" in options and "rng" not in changes:
        options["rng"] = copy.deepcopy(options["rng"])
    if call.options.get("initial") == INITIAL_FIT and "initial" not in changes:
        weights = {name: changes[name] for name in WEIGHT_OPTIONS if name in changes}
        options["initial"] = refitted(fit.initial, data, weights)
    X, *responses = data
    if len(data) < 2 and "y" in inspect.signature(call.function).parameters:
        raise TypeError("refit needs the response too, as in fit.refit(table, table['y']).")
    if fit._labels.design is not None and is_frame(X):  # a formula's table
        X = Labelled(fit._labels.design(X), Labels(fit._labels.columns, design=fit._labels.design))
    _check_weights_fit(options, changes, fit, X)
    result = call.function(X, *responses, **options)
    for _ in range(call.depth):
        result = result.initial
    return result


def _check_weights_fit(
    options: dict[str, object], changes: dict[str, object], fit: "Fit[Array]", X: object
) -> None:
    shape = shape_of(X) or np.shape(X)  # type: ignore[call-overload]
    n_rows = shape[-2] if len(shape) > 1 else sum(shape)
    for name in WEIGHT_OPTIONS:
        if name not in changes and options.get(name) is not None and n_rows != fit._X.shape[-2]:
            raise ValueError(
                f"The fit has {name} for its own {fit._X.shape[-2]:,} rows. Pass {name} for the "
                f"{n_rows:,} new ones, or {name}=None."
            )


def _known_call(fit: "Fit[Array]") -> Call:
    if fit._call is None:
        raise ValueError(
            "This fit does not know its call: it was saved before release 0.3, or was made by a "
            "function without @rx.extend.estimator. Call the estimator itself."
        )
    return fit._call
