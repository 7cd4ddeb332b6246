"""The choice between a function's array code and its compiled stage."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._backend import Array, tree_map
from .._backend.fusion import Fusable
from .._backend.settings import settings
from .._backend.threads import free_threads
from .._backend.trees import first_leaf
from .loading import extension, instruction_set

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SERVED = (np.dtype(np.float64), np.dtype(np.float32))


class Stage(Fusable[Arguments, Result]):
    """A function of a stack, defined in array code, that may have a compiled form or a kernel."""

    def __init__(self, definition: Callable[Arguments, Result]) -> None:
        super().__init__(definition)
        self._compiled: Callable[..., tuple[Result, Array] | None] | None = None
        self._shared: int | None = None

    def compiled(self, shared: int | None = None) -> Callable[[Any], None]:
        """Register the compiled form. It takes the same arguments, of which all arrays have the
        members on their first axis, but for those of the argument at the place `shared`.

        It returns the result and the members that it hands back, or None if it can do no member.
        """

        def register(function: Any) -> None:
            self._compiled, self._shared = function, shared

        return register

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        found = None
        if self._compiled is not None and _serves(first_leaf(arguments[0])):
            found = self._compiled(*arguments, **options)
        n_left = 0 if found is None else np.count_nonzero(found[1])
        if found is None or n_left == found[1].size:
            del found
            return super().__call__(*arguments, **options)
        if not n_left:
            return found[0]
        left = np.flatnonzero(found[1])
        take = functools.partial(tree_map, lambda x: x[left] if x.shape[0] > 1 else x)
        own: Any = [x if i == self._shared else take(x) for i, x in enumerate(arguments)]
        rest = self.definition(*own, **take(options))
        return tree_map(functools.partial(_merged, left), found[0], rest)


def _serves(like: Array) -> bool:
    is_served = type(like) is np.ndarray and like.dtype in _SERVED
    return is_served and settings.compiled and instruction_set() is not None


def _merged(members: np.ndarray, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    merged = np.array(whole, order="C")  # it may be an input, passed through
    merged[members] = part
    return merged


def blank(like: np.ndarray, *shape: int, dtype: DTypeLike | None = None) -> np.ndarray:
    """An output for a stage to fill in, with the members and by default the dtype of `like`."""
    return np.empty((like.shape[0], *shape), dtype or like.dtype)


def run(name: str, like: np.ndarray, **arguments: object) -> np.ndarray:
    """Call the C++ function `name` on the members of `like`, and return those handed back."""
    handed_back = blank(like, dtype=bool)
    stage = getattr(extension(instruction_set()), name)
    stage(handed_back=handed_back, n_threads=free_threads(like), **arguments)
    return handed_back
