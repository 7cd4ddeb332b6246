"""The options that a function takes, and advice on one that it lacks."""

import functools
import inspect
from collections.abc import Callable, Iterable
from types import FunctionType

from .spelling import suggestion

# Other libraries' names. By spelling alone, sample_weight would lead to the wrong kind of weights.
_SYNONYMS = {
    "weights": ("var_weights", "freq_weights"),
    "sample_weight": ("freq_weights",),
    "sample_weights": ("freq_weights",),
    "random_state": ("rng",),
    "seed": ("rng",),
}


def keywords_of(estimator: object) -> list[str] | None:
    """The options that a function takes, or None if it may take any."""
    # Reading a signature takes a tenth as long as a small fit. Other callables may be unhashable.
    read = _keywords_of if isinstance(estimator, FunctionType) else _keywords_of.__wrapped__
    known = read(estimator)
    return None if known is None else list(known)


@functools.lru_cache(maxsize=64)
def _keywords_of(estimator: Callable[..., object]) -> list[str] | None:
    try:
        parameters = inspect.signature(estimator).parameters.values()
    except ValueError:
        return None
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [x.name for x in parameters if x.kind is x.KEYWORD_ONLY or x.default is not x.empty]


def count_required(function: Callable[..., object]) -> int:
    """The positional arguments that have no default: 2 for a regression, and 1 for a scatter."""
    parameters = inspect.signature(function).parameters.values()
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in parameters)


def check_keywords(estimator: object, options: Iterable[str], own: Iterable[str] = ()) -> None:
    """Refuse `options` that `estimator` lacks. A function that passes them on names its `own`."""
    if not callable(estimator):
        raise TypeError(f"estimator must be a function, such as rx.lts_regression: {estimator!r}.")
    known = keywords_of(estimator)
    for name in options:
        if known is not None and name not in known:
            title = getattr(estimator, "__name__", "The estimator")
            raise TypeError(f"{title} has no option {name!r}.{_advice(name, known, own)}") from None


def _advice(name: str, known: list[str], own: Iterable[str]) -> str:
    if meant := [repr(x) for x in _SYNONYMS.get(name, ()) if x in known]:
        return f" Did you mean {' or '.join(meant)}?"
    hint = suggestion(name, [*own, *known])
    return hint or (f" Its options are {', '.join(known)}." if known else "")
