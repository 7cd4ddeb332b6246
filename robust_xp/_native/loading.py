"""Which build of the compiled stages runs: the one for the processor's widest vectors, if any."""

import contextlib
import contextvars
import functools
import importlib
import importlib.util
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from .._data.warning import user_frame

_constants: dict[str, object] = {}
_chosen = contextvars.ContextVar[str | None]("instruction_set", default=None)
_first_warning = threading.Lock()  # taken by the one call that warns, and never released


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
    except ImportError:  # not built, or `failure` says why not
        return ()
    wider = [x for x in baseline.extensions() if importlib.util.find_spec(f"._{x}", __package__)]
    return ("baseline", *wider)


@functools.cache
def failure() -> str | None:
    """Why the compiled stages failed to build or to load.

    It is None if they are loaded, and if the install found no compiler.
    """
    try:
        importlib.import_module("._baseline", __package__)
    except ModuleNotFoundError:
        # tools/build_backend.py leaves the file. An editable install has more than one folder.
        for folder in sys.modules[str(__package__)].__path__:
            if (file := Path(folder, "build_failure.txt")).is_file():
                return f"The build failed. {file.read_text('utf-8')}"
    except ImportError as error:
        return f"They were built, but do not load: {error}"
    return None


def instruction_set() -> str | None:
    """The one in use, or None if there are no compiled stages. A `failure` warns, once."""
    if names := available():
        return _chosen.get() or names[-1]
    if failure() and _first_warning.acquire(blocking=False):
        warnings.warn(
            "robust_xp's compiled stages failed to build or to load, so fits use the slower array "
            "code. `python -m robust_xp` shows the reason. `rx.configure(compiled=False)` chooses "
            "the array code without this warning.",
            RuntimeWarning,
            stacklevel=user_frame()[1],
        )
    return None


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
