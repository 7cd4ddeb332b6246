"""The format of saved objects, and everything that is needed to open older ones.

Version 3 rebuilds each object from its public name by `robust_xp._restore`, and a fit holds its
call. Version 2 names classes by their public paths. Both name estimators by their records' names,
and have the version in the state. Version 1 is unmarked, and names release 0.1.0's private modules.
"""

import copyreg
import functools
import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

FORMAT = 3


class Versioned:
    """Gives a class's pickles a format version."""

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_format": FORMAT}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(current_state(state))
        if hasattr(self, "__post_init__"):
            self.__post_init__()


def current_state(state: dict[str, Any]) -> dict[str, Any]:
    """A saved object's state in today's format, without the version."""
    state = dict(state)
    version = state.pop("_format", 1)
    if version > FORMAT:
        raise ValueError(
            f"This object was saved in format {version} by a later release of robust_xp, and this "
            f"one reads up to format {FORMAT}. Upgrade robust_xp."
        )
    return _fit_from_version_1(state) if isinstance(state.get("_method"), _Method1) else state


def publish(members: Mapping[str, Any]) -> None:
    """Let pickles name the classes of a public module by that module, wherever their files move."""
    module = members["__name__"]
    for name in members["__all__"]:
        if isinstance(cls := members[name], type) and "._" in cls.__module__:
            copyreg.pickle(cls, functools.partial(_reduced, module, name))


def _reduced(module: str, name: str, instance: object) -> Any:
    make, arguments, *rest = cast(tuple[Any, ...], instance.__reduce_ex__(4))
    if make is type(instance):
        return _restore, (module, name, True, *arguments), *rest
    if make is copyreg.__newobj__:  # type: ignore[attr-defined]
        return _restore, (module, name, False, *arguments[1:]), *rest
    return make, arguments, *rest


def _restore(module: str, name: str, is_called: bool, *arguments: object) -> object:
    """An instance of a public class, made by calling it or else blank, for its state to fill."""
    cls = getattr(importlib.import_module(module), name)
    return cls(*arguments) if is_called else cls.__new__(cls, *arguments)


_restore.__module__ = "robust_xp"


class _Method1:
    """Version 1's description of an estimator: a name, which is its record's, a title, a loss."""

    name: str
    title: str
    loss: object


_OWN_DETAILS_1 = ("df", "outlyingness", "pair_factors")


def _fit_from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    method, details = state["_method"], dict(state["_details"])
    details.pop("allowance", None)
    own = {name: details.pop(name) for name in _OWN_DETAILS_1 if name in details}
    return {
        **state,
        "_method": (method.name, method.title, method.loss),
        "_details": {**details, "own": own or None},
        "_labels": vars(state["_labels"]),
    }


# The modules of earlier releases that are gone. What pickles name in them is public, or in
# `_PRIVATE`.
_PACKAGES = ("_regression", "_scatter", "_monitor", "_groups")
_MODULES = (
    *_PACKAGES,
    *("_fit", "_reweight", "_scale", "_status", "_monitor.result", "_groups.stacks"),
    *(f"_inference.{name}" for name in ("bootstrap", "compare", "table")),
    *(f"_regression.{name}" for name in ("autoregression", "from_scatter", "gm", "hbr", "lad")),
    *(f"_regression.{name}" for name in ("m", "mm", "repeated_median", "result", "s", "trimmed")),
    *(f"_scatter.{name}" for name in ("m", "result", "s", "stahel_donoho", "trimmed")),
)
_PRIVATE = {
    "Method": ("._util.pickles", "_Method1"),
    "Summary": ("._results.table", "Summary"),
    "Batch": ("._workflows.groups.stacks", "Batch"),
    "RaggedStack": ("._workflows.groups.stacks", "RaggedStack"),
}


def _moved(name: str) -> object:
    module, name = _PRIVATE.get(name, ("", name))
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(sys.modules[f"robust_xp{module}"], name)


class _OldModules:
    """Supplies those modules when an unpickler asks for them. It is the last finder asked."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        if package != "robust_xp" or inner not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=inner in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _moved


sys.meta_path.append(_OldModules())
