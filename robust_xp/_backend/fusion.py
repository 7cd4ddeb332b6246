"""Functions of the array code whose operations one GPU kernel may do in a single pass."""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Fusable(Generic[Arguments, Result]):
    """A function or method, defined in array code. `_native` may give it a `kernel`.

    That takes the same arguments, and returns the result, or None to leave it to the `definition`.
    """

    def __init__(self, definition: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, definition)
        self.definition = definition
        self.kernel: Callable[..., Result | None] | None = None

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "cupy" in sys.modules and self.kernel is not None:
            found = self.kernel(*arguments, **options)
            if found is not None:
                return found
        return self.definition(*arguments, **options)
