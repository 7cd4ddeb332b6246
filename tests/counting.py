"""An array library that counts what would be kernel launches and synchronisations on a GPU.

NumPy does the arithmetic, but robust_xp cannot tell, and so takes its generic path.
"""

import contextlib
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import robust_xp as rx

PACKAGE = str(Path(rx.__file__).parent)
DEVICE = "counted"
# The shape of these results depends on the values, which the host must therefore wait for.
DATA_DEPENDENT = {"nonzero", "unique_all", "unique_counts", "unique_inverse", "unique_values"}
METADATA = {"finfo", "iinfo", "isdtype", "result_type", "can_cast"}


class Synchronisation(NamedTuple):
    stack: tuple  # robust_xp's frames as (file, line), from the innermost
    n_operations: int  # before it


class Tally:
    def __init__(self):
        self.n_operations = 0
        self.synchronisations = []

    def synchronise(self):
        frame, stack = sys._getframe(), []
        while frame := frame.f_back:
            if frame.f_code.co_filename.startswith(PACKAGE):
                stack.append((Path(frame.f_code.co_filename).name, frame.f_lineno))
        self.synchronisations.append(Synchronisation(tuple(stack), self.n_operations))

    def stretches(self):
        """The most operations between each pair of places that synchronise one after the other.

        Unlike the total, these do not depend on how many times each loop went round.
        """
        found, last = {}, Synchronisation((), 0)
        for this in [*self.synchronisations, Synchronisation((), self.n_operations)]:
            ends, length = (last.stack, this.stack), this.n_operations - last.n_operations
            found[ends], last = max(found.get(ends, 0), length), this
        return found


_tallies = [Tally()]


@contextlib.contextmanager
def counting():
    _tallies.append(Tally())
    try:
        yield _tallies[-1]
    finally:
        _tallies.pop()


def _unwrap(x):
    if type(x) in (tuple, list):
        return type(x)(map(_unwrap, x))
    return x.values if isinstance(x, Counted) else x


def _wrap(x):
    if isinstance(x, tuple | list):
        return x._make(map(_wrap, x)) if hasattr(x, "_make") else type(x)(map(_wrap, x))
    return Counted(x) if isinstance(x, np.ndarray | np.generic) else x


def _operation(function):
    def counted(*args, device=None, **kwargs):
        _tallies[-1].n_operations += 1
        if function.__name__ in DATA_DEPENDENT:
            _tallies[-1].synchronise()
        return _wrap(function(*_unwrap(args), **{k: _unwrap(v) for k, v in kwargs.items()}))

    return counted


def _transfer(function):
    def synchronised(self, *args, **kwargs):
        _tallies[-1].synchronise()
        return function(self.values, *args, **kwargs)

    return synchronised


class Counted:
    __array_ufunc__ = None  # NumPy may not compute with it unnoticed
    device = DEVICE

    def __init__(self, values):
        self.values = np.asarray(values)
        self.shape, self.ndim, self.size, self.dtype = (
            getattr(self.values, name) for name in ("shape", "ndim", "size", "dtype")
        )

    def __array_namespace__(self, *, api_version=None):
        return NAMESPACE

    def to_device(self, device, *, stream=None):
        return self

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, Counted) and part.dtype == bool for part in parts):
            _tallies[-1].synchronise()
        return _operation(np.ndarray.__getitem__)(self, index)

    __setitem__ = _operation(np.ndarray.__setitem__)
    mT = property(_operation(np.matrix_transpose))
    T = property(_operation(np.transpose))


for _name in ["bool", "int", "float", "index", "array"]:
    setattr(Counted, f"__{_name}__", _transfer(getattr(np.ndarray, f"__{_name}__")))
_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"]
_OTHERS = ["lshift", "rshift", "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"]
for _name in [*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHERS]:
    setattr(Counted, f"__{_name}__", _operation(getattr(np.ndarray, f"__{_name}__")))


class _Namespace:
    def __init__(self, module):
        self._module, self.__name__ = module, "counted"

    def __getattr__(self, name):
        found = getattr(self._module, name)
        if name == "linalg":
            return _Namespace(found)
        if name in METADATA:
            return lambda *args: found(*_unwrap(args))
        return _operation(found) if callable(found) and not isinstance(found, type) else found

    def __array_namespace_info__(self):
        info = np.__array_namespace_info__()
        return SimpleNamespace(
            default_device=lambda: DEVICE,
            default_dtypes=lambda device=None: info.default_dtypes(),
            dtypes=lambda device=None, kind=None: info.dtypes(kind=kind),
        )


NAMESPACE = _Namespace(np)
