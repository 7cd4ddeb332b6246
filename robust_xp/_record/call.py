"""The call that made a fit, kept so that it can be made again on other data."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any, Self

# JAX compiles anew for a fit whose call differs. These options leave the structure as it is, and a
# fit holds its breakdown point and efficiency as arrays, so calls that differ in them are equal.
_NOT_COMPARED = ("rng", "n_subsamples", "max_iter", "nan_policy", "breakdown", "efficiency")
_PLAIN = (type(None), bool, int, float, str)
# What stands for an option that is held among the fit's arrays.
INITIAL_FIT, INITIAL_PARAMS = "the initial fit", "the initial coefficients"


class Saved:
    """A value from a pickle, which is opened only when used: its module may be gone."""

    def __init__(self, payload: bytes | None) -> None:
        self.payload = payload  # None if the value could not be saved, as a lambda cannot


class Call:
    """A public function and the options that it was given, without any that are arrays.

    `depth` counts the steps along `initial` from the call's result to the fit. If
    `follows_initial`, the function takes a fit and not data, as `reweight` does.
    """

    def __init__(
        self,
        function: Callable[..., Any] | Saved,
        options: Mapping[str, object],
        depth: int = 0,
        follows_initial: bool = False,
    ) -> None:
        self._function, self._options = function, options
        self.depth, self.follows_initial = depth, follows_initial

    @property
    def function(self) -> Callable[..., Any]:
        return _opened("estimator", self._function)

    @property
    def options(self) -> dict[str, Any]:
        return {name: _opened(name, value) for name, value in self._options.items()}

    @property
    def has_given_start(self) -> bool:
        """Whether `initial` was the caller's own fit or coefficients."""
        return self._options.get("initial") in (INITIAL_FIT, INITIAL_PARAMS)

    def deeper(self) -> Self:
        """The same call, for the `initial` of the fit that has this one."""
        return type(self)(self._function, self._options, self.depth + 1, self.follows_initial)

    def state(self) -> tuple[object, ...]:
        """Plain data for a pickle, which must not fail where the fit alone would not."""
        options = {name: _saved(value) for name, value in self._options.items()}
        return _saved(self._function), options, self.depth, self.follows_initial

    @classmethod
    def from_state(cls, state: tuple[Any, ...]) -> Self:
        function, options, *rest = state
        options = {name: Saved(*x) if isinstance(x, list) else x for name, x in options.items()}
        return cls(Saved(*function), options, *rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and self._key() == other._key()

    def __hash__(self) -> int:
        return self.depth

    def _key(self) -> tuple[object, ...]:
        options = {
            name: _saved(x) for name, x in self._options.items() if name not in _NOT_COMPARED
        }
        return _saved(self._function), options, self.depth


def _saved(value: object) -> object:
    """A plain value as it is, and any other as a list that holds its pickle."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Saved):
        return [value.payload]
    try:
        return [pickle.dumps(value)]
    except (pickle.PicklingError, AttributeError, TypeError):
        return [None]


def _opened(name: str, value: object) -> Any:
    if not isinstance(value, Saved):
        return value
    if value.payload is None:
        raise ValueError(
            f"This fit's {name} could not be saved with it, as a lambda or a local function "
            "cannot. Call the estimator itself."
        )
    return pickle.loads(value.payload)
