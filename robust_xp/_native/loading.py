"""Which build of the compiled stages runs: the one for the processor's widest vectors, if any."""

import contextlib
import contextvars
import functools
import importlib
import importlib.util
from collections.abc import Iterator
from types import ModuleType

import numpy as np

_constants: dict[str, object] = {}
_chosen = contextvars.ContextVar[str | None]("instruction_set", default=None)


def share_constants(*modules: ModuleType) -> None:
    """Let the compiled stages read the upper-case constants of these modules.

    The C++ has one namespace for them all, so a name may come twice only with the same value.
    """
    for module in modules:
        for name, value in vars(module).items():
            if not name.isupper():
                continue
            known = _constants.setdefault(name, value)
            if known is not value and not np.array_equal(np.asarray(known), np.asarray(value)):
                raise ValueError(
                    f"{module.__name__}.{name} is {value!r}, but the compiled stages already have "
                    f"a constant of that name, which is {known!r}. Rename one of them."
                )


@functools.cache
def available() -> tuple[str, ...]:
    """The instruction sets that were built and that this processor has, from the narrowest."""
    try:
        baseline = importlib.import_module("._baseline", __package__)
    except ImportError:  # installed without a compiler
        return ()
    wider = [x for x in baseline.extensions() if importlib.util.find_spec(f"._{x}", __package__)]
    return ("baseline", *wider)


def instruction_set() -> str | None:
    """The one in use, or None if there are no compiled stages."""
    names = available()
    return _chosen.get() or (names[-1] if names else None)


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Run the build for one of the `available` instruction sets."""
    if name not in available():
        raise ValueError(f"There is no build for {name!r} here, only for {available()}.")
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


@functools.cache
def extension(name: str) -> ModuleType:
    module = importlib.import_module(f"._{name}", __package__)
    module.define_constants(_constants)
    return module
