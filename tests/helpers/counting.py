"""An array library that counts what would be kernel launches and synchronisations on a GPU.

NumPy does the arithmetic, but robust_xp cannot tell, and so takes its generic path.
"""

import contextlib
import os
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
# These launch nothing if their result shares the memory of their input.
VIEWS = {
    *("__getitem__", "reshape", "transpose", "permute_dims", "matrix_transpose", "moveaxis"),
    *("swapaxes", "broadcast_to", "broadcast_arrays", "expand_dims", "squeeze", "diagonal"),
    *("flip", "astype", "asarray"),
}


class Synchronisation(NamedTuple):
    stack: tuple  # robust_xp's frames as (file, line), from the innermost
    n_operations: int  # before it


class Tally:
    def __init__(self):
        self.n_operations = 0
        self.n_views = 0  # among the operations
        self.synchronisations = []
        self.n_uploads = 0

    def count(self, name, result, arrays):
        """Count an operation, and say whether it only made a view of one of the `arrays`."""
        first = result[0] if isinstance(result, tuple) and result else result
        is_view = name in VIEWS and any(
            isinstance(x, np.ndarray) and (np.may_share_memory(first, x) or not np.size(first))
            for x in arrays
        )
        self.n_operations += 1
        self.n_views += is_view
        return is_view

    def upload(self):
        self.n_uploads += 1

    def synchronise(self):
        frame, stack = sys._getframe(), []
        while frame := frame.f_back:
            path = frame.f_code.co_filename
            if path.startswith(PACKAGE) and not path.endswith("tiles.py"):  # its lines go by size
                stack.append((os.path.basename(path), frame.f_lineno))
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


def current():
    return _tallies[-1]


@contextlib.contextmanager
def counting(tally=None):
    _tallies.append(tally or Tally())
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
        if function.__name__ in DATA_DEPENDENT:
            _tallies[-1].synchronise()
        if function.__name__ == "asarray" and isinstance(args[0], np.ndarray):
            _tallies[-1].upload()
        given, args = [x.values for x in args if isinstance(x, Counted)], _unwrap(args)
        result = function(*args, **{k: _unwrap(v) for k, v in kwargs.items()})
        _tallies[-1].count(function.__name__, result, given)
        return _wrap(result)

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
BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"]
_OTHERS = ["lshift", "rshift", "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"]
OPERATORS = [*BINARY, *(f"r{name}" for name in BINARY), *_OTHERS]
for _name in OPERATORS:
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
