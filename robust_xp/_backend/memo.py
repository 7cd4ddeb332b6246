"""Results that an immutable object computes once and keeps."""

import sys
from collections.abc import Callable, Hashable
from typing import TypeVar

from .arrays import is_traced
from .settings import settings
from .trees import leaves

Value = TypeVar("Value")


class Memo:
    """What is kept lies in a slot, so no copy, pickle or map over the fields takes it along."""

    __slots__ = ("_kept",)

    def _once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """``compute()``, or what it gave before. Traced values would outlive their trace."""
        if (kept := getattr(self, "_kept", None)) is None:
            object.__setattr__(self, "_kept", kept := {})
        key = key, settings.compiled
        if key in kept:
            return kept[key]
        value = compute()
        if "jax" not in sys.modules or not any(map(is_traced, leaves(value))):
            kept[key] = value
        return value

    def _inherit(self, original: "Memo") -> None:
        """Keep what `original`, which has the same values, has computed so far."""
        object.__setattr__(self, "_kept", dict(getattr(original, "_kept", ())))

    def _keep_in(self, original: "Memo") -> None:
        """Let what this short-lived view of `original` computes last as long as `original`."""
        object.__setattr__(self, "_kept", original._once("kept by its views", dict))
