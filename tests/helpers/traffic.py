"""A model of the bytes that CuPy would move in device memory. Nothing is measured on a GPU.

Each call to the CuPy stand-in is costed as CuPy 14 carries it out. No operand is taken to stay in
the cache from one launch to the next, and within a launch each is read once.
"""

import collections
import math
import os
import sys

import numpy as np

import robust_xp as rx
from tests.helpers import backends, counting

INDEX_BYTES = 8
# CuPy sorts all rows together, by one merge sort of (row, value) pairs. A tile of 2^23 values is
# sorted in blocks of 2^11, and then merged 12 times.
MERGE_PASSES = 13
_NO_READ = {"empty_like", "zeros_like", "ones_like", "full_like"}
_GATHERS = {"take", "take_along_axis", "__getitem__"}
_SOLVERS = {"solve", "inv", "cholesky", "slogdet", "eigh", "eigvalsh", "svd", "qr"}

ESTIMATORS = ["mm_regression", "s_covariance", "mcd", "covariance", "stahel_donoho"]


def stored_bytes(x):
    """The size of an array, in which a broadcast axis counts once."""
    return x.itemsize * math.prod(n for n, step in zip(x.shape, x.strides, strict=True) if step)


def cost(name, results, operands):
    """The bytes read and written by one call that is not a view."""
    read, written = sum(map(stored_bytes, operands)), sum(x.nbytes for x in results)
    if name in ("empty", "empty_like"):
        return 0
    if name in _NO_READ:
        return written
    if name in ("sort", "argsort"):
        x = operands[0]
        keys = INDEX_BYTES * (1 if name == "sort" else 2)
        return x.size * (2 * x.itemsize + keys + 2 * MERGE_PASSES * (x.itemsize + keys))
    if name in ("matmul", "__matmul__", "__rmatmul__"):  # it copies what is not contiguous
        return read + written + sum(2 * x.nbytes for x in operands if not x.flags.c_contiguous)
    if name in _GATHERS:
        source = stored_bytes(operands[0])
        # Several index arrays are added into one of the output's size, which is then read.
        flat_index = 0 if name == "take" else 2 * INDEX_BYTES * results[0].size
        return min(source, written) + (read - source) + flat_index + written
    if name in _SOLVERS:  # a copy in column order, the factorisation in place, and the solution
        return 4 * read + 2 * written
    return read + written


class Traffic(counting.Tally):
    def __init__(self):
        super().__init__()
        self.by_operation = collections.Counter()
        self.by_place = collections.Counter()

    def count(self, name, result, arrays):
        is_view = super().count(name, result, arrays)
        if not is_view:
            results = result if isinstance(result, tuple | list) else [result]
            results = [np.asarray(x) for x in results if x is not None]
            moved = cost(name, results, arrays)
            self.by_operation[name.strip("_")] += moved
            self.by_place[_place()] += moved
        return is_view


def _place():
    """The innermost function of the package above `_backend` and `_native`."""
    frame = sys._getframe()
    while frame := frame.f_back:
        path = frame.f_code.co_filename
        if path.startswith(counting.PACKAGE) and "_backend" not in path and "_native" not in path:
            return f"{os.path.basename(path)}:{frame.f_code.co_name}"
    return "elsewhere"


def traffic_of(name, n_members, n_rows=100, n_columns=4):
    """The `Traffic` of one stack of normal data, with a tenth of the rows shifted by 10."""
    table = np.random.default_rng(0).normal(size=(n_members, n_rows, n_columns + 1))
    table[:, : n_rows // 10, 0] += 10
    table[:, : n_rows // 10, -1] += 10
    data = [table[..., :-1], table[..., -1]] if name.endswith("regression") else [table[..., :-1]]
    with backends.load("cupy") as backend, rx.config_context(memory_budget=2**32, progress=False):
        data = [backend.array(np.ascontiguousarray(x)) for x in data]
        with counting.counting(Traffic()) as traffic:
            getattr(rx, name)(*data)
    return traffic
