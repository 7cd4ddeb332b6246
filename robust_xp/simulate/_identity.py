"""What makes a study the same study: a description in JSON of its functions and their options.

Descriptions are stored in checkpoints, so what is written for a given object must never change.
They hold no address, path, line number or private name of this package.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import json
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._backend import is_array, to_host
from .._losses import Loss
from ._bytecode import all_steps, instructions, outline
from ._each import Each
from ._measures import BuiltIn, Measure
from ._names import exported_name, is_ours, public_name

# Bytecode differs between interpreters, so it is compared only when this is the same.
_INTERPRETER = f"{sys.implementation.name} {'.'.join(map(str, sys.version_info[:3]))}"
BYTECODE = "bytecode of "
_LONGEST_LIST = 32
_LONGEST_TEXT = 200
_METHODS = (types.FunctionType, staticmethod, classmethod, property, functools.cached_property)


def describe(value: object) -> Any:
    """`value` as JSON that is the same in every process."""
    return _Describer().describe(value)


def digest(description: object) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


class _Describer:
    def __init__(self) -> None:
        self._open: list[int] = []  # the objects being described, for cycles
        self._code: dict[object, int] = {}  # functions and classes are spelled out only once

    def describe(self, value: object) -> Any:
        if isinstance(value, enum.Enum):
            return f"{type(value).__name__}.{value.name}"
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, str) and len(value) > _LONGEST_TEXT:
            return {"sha256": digest(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"float": repr(value)}
        if id(value) in self._open:
            return {"cycle": self._open.index(id(value))}
        self._open.append(id(value))
        try:
            return self._compound(value)
        finally:
            self._open.pop()

    def _compound(self, value: object) -> object:
        if callable(value) and (name := exported_name(value)):
            return name
        if isinstance(value, list | tuple):
            items = [self.describe(item) for item in value]
            is_long = len(items) > _LONGEST_LIST and BYTECODE not in json.dumps(items)
            return {"sha256": digest(items)} if is_long else items
        if isinstance(value, set | frozenset):
            return {"set": sorted(json.dumps(describe(item), sort_keys=True) for item in value)}
        if isinstance(value, Mapping):
            keys = {k if isinstance(k, str) else json.dumps(describe(k)): k for k in value}
            return {name: self.describe(value[keys[name]]) for name in sorted(keys)}
        if isinstance(value, bytes | bytearray):
            return {"sha256": hashlib.sha256(value).hexdigest()}
        if isinstance(value, slice):
            return {"slice": self.describe([value.start, value.stop, value.step])}
        if isinstance(value, types.ModuleType):
            return {"module": value.__name__}
        if not isinstance(value, type) and is_array(value):
            return self._array(to_host(value))
        if isinstance(value, Measure):
            baseline = getattr(value, "baseline", None)
            return self._parts(function=value.function, summary=value.summary, baseline=baseline)
        if isinstance(value, BuiltIn):
            return self._parts(function=f"robust_xp.simulate.{value.name}", keywords=value.options)
        if isinstance(value, Each):
            return self._parts(function="robust_xp.simulate.each", args=[value.function])
        if isinstance(value, Loss):
            shape = value.rho(np.linspace(0.03, 1.23, 25))
            return {"loss": value.name, "rho": [round(x, 8) for x in shape.tolist()]}
        if isinstance(value, functools.partial):
            return self._parts(function=value.func, args=value.args, keywords=value.keywords)
        if isinstance(value, types.MethodType):
            return self._parts(function=value.__func__, owner=value.__self__)
        if isinstance(value, types.FunctionType | type):
            return self._definition(value)
        return self._instance(value)

    def _parts(self, **parts: object) -> dict[str, object]:
        described = {name: self.describe(part) for name, part in parts.items()}
        return {name: part for name, part in described.items() if part not in (None, [], {})}

    def _array(self, array: np.ndarray) -> object:
        if array.dtype.kind not in "biufc":
            return {"array": self.describe(array.tolist())}
        data = array.astype(array.dtype.newbyteorder("<")).tobytes()
        return {"array": [array.dtype.name, *array.shape], **self.describe(data)}

    def _definition(self, value: Any) -> object:
        is_class = isinstance(value, type)
        module = value.__module__ if is_class else value.__globals__.get("__name__")
        if not is_class and is_ours(module) and not is_ours(value.__module__):
            return self.describe(inspect.unwrap(value))  # a user's function under our decorator
        if _is_installed(module):
            if is_class or is_ours(module):
                return public_name(value)
            if hasattr(value, "__wrapped__"):  # what `jax.jit` and the like wrap stands for them
                return self.describe(value.__wrapped__)
            if "<locals>" not in value.__qualname__:
                return public_name(value)
            return self._parts(function=public_name(value), uses=_closure(value))
        if value in self._code:
            return {"repeat": self._code[value]}
        self._code[value] = len(self._code)
        if is_class:
            members = {k: x for k, x in vars(value).items() if _is_written_member(k, x)}
            return self._parts(bases=value.__bases__, members=members)
        code = value.__code__
        attributes = {k: x for k, x in vars(value).items() if not k.startswith("__")}
        return {
            "outline": digest(sorted(set(outline(code)))),
            BYTECODE + _INTERPRETER: digest(instructions(code, describe)),
            **self._parts(
                defaults=value.__defaults__,
                keywords=value.__kwdefaults__,
                uses=_used(value),
                attributes=attributes,
            ),
        }

    def _instance(self, value: object) -> object:
        kind = type(value)
        if isinstance(value, property | functools.cached_property):
            return self.describe(value.fget if isinstance(value, property) else value.func)
        if _is_installed(kind.__module__):
            if hasattr(value, "__wrapped__"):
                return self.describe(value.__wrapped__)
            if isinstance(value, np.ufunc):
                return f"ufunc {value.__name__}"
        if value is np.random.mtrand._rand:  # seeded anew in each process, and held by SciPy's laws
            return "numpy.random"
        if is_ours(kind.__module__) and not callable(value) and (own := self._own_object(value)):
            return own
        if dataclasses.is_dataclass(value):
            state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return self._parts(type=kind, state=state)
        if isinstance(value, os.PathLike):
            return {"path": os.fspath(value)}
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:  # a lock, an open file, a device: nothing that a result depends on
            return self._parts(type=kind, state=getattr(value, "__dict__", None))
        if isinstance(recipe, str):
            return recipe
        contents = [list(part) if isinstance(part, Iterator) else part for part in recipe[1:5]]
        return self._parts(type=kind, state=contents)

    def _own_object(self, value: object) -> dict[str, object] | None:
        """A fit, data set or scikit-learn estimator of this package, by its public attributes."""
        kind, chosen = type(value), []
        if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value)]
        elif hasattr(value, "get_params"):
            names = list(vars(value))
            chosen = [
                name
                for name, option in inspect.signature(kind).parameters.items()
                if describe(getattr(value, name)) != describe(option.default)
            ]
        else:
            return None
        state = {name: getattr(value, name) for name in names if not name.startswith("_")}
        return self._parts(type=kind, state=state, chosen=chosen) if state else None


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


def _is_installed(module: str | None) -> bool:
    """Whether a module belongs to Python or an installed package, and is not the user's own."""
    package = str(module).partition(".")[0]
    if package in sys.builtin_module_names or package == "robust_xp":
        return True
    file = getattr(sys.modules.get(str(module)) or sys.modules.get(package), "__file__", None)
    if package == "__main__" or not file:
        return False
    return os.path.realpath(file).startswith(_library_folders())


def _is_written_member(name: str, value: Any) -> bool:
    """False for what Python and `dataclasses` add to a class, which varies with their version."""
    if name in ("__call__", "__post_init__"):
        return True
    if name.startswith(("__", "_abc_")):
        return (
            name == "__init__"
            and getattr(value, "__code__", None) is not None
            and (value.__code__.co_filename != "<string>")
        )
    return isinstance(value, _METHODS) or not hasattr(value, "__get__")


def _closure(function: types.FunctionType) -> dict[str, object]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return values


def _used(function: types.FunctionType) -> dict[str, object]:
    """The globals and enclosed variables that a function reads, also through the user's modules."""
    steps = list(all_steps(function.__code__))
    names = {value for name, value in steps if name in ("LOAD_GLOBAL", "LOAD_NAME")}
    used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    used |= _closure(function)
    attributes = {value for name, value in steps if name == "LOAD_ATTR"}
    modules = [(name, x, [x]) for name, x in used.items() if isinstance(x, types.ModuleType)]
    while modules:
        name, module, parents = modules.pop()
        if _is_installed(module.__name__):
            continue
        for attribute in attributes & vars(module).keys():
            member = used[f"{name}.{attribute}"] = vars(module)[attribute]
            if isinstance(member, types.ModuleType) and member not in parents:
                modules.append((f"{name}.{attribute}", member, [*parents, member]))
    return used
