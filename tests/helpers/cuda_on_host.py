"""CUDA source, compiled by g++ and run on NumPy's memory. See `cuda_on_host.hpp`.

A barrier among real threads takes about a millisecond, so by default a block has one thread, which
the kernels allow. Within `real_threads` it has as many as on a GPU. If the thread sanitizer is
preloaded, the build uses it.
"""

import contextlib
import ctypes
import functools
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

IS_SANITIZED = "libtsan" in os.environ.get("LD_PRELOAD", "")
_HEADER = Path(__file__).with_suffix(".hpp")
_ERRORS = {1: "takes other arguments", 2: "writes past its shared memory"}
_one_launch = threading.Lock()  # there is one shared memory
_has_real_threads = [False]


class CompileException(Exception):
    pass


@contextlib.contextmanager
def real_threads():
    _has_real_threads.append(True)
    try:
        yield
    finally:
        _has_real_threads.pop()


def kernel_names(code):
    return re.findall(r"__global__ void (\w+)", code)


@functools.cache
def build(code, options):
    exports = "".join(f"EXPORT({name})\n" for name in kernel_names(code))
    flags = ["-O1", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-pthread", *options]
    flags += ["-fsanitize=thread", "-g"] if IS_SANITIZED else []
    environment = {name: x for name, x in os.environ.items() if name != "LD_PRELOAD"}
    with tempfile.TemporaryDirectory() as folder:
        library = os.path.join(folder, "kernels.so")
        command = ["g++", *flags, "-include", _HEADER, "-o", library, "-x", "c++", "-"]
        done = subprocess.run(
            command, input=f"{code}\n{exports}", text=True, capture_output=True, env=environment
        )
        if done.returncode:
            raise CompileException(done.stderr)
        return ctypes.CDLL(library)


def launch(library, name, blocks, threads, shared_bytes, arguments):
    """Run a kernel on contiguous arrays and NumPy scalars, within the limits of a GPU."""
    assert 0 < blocks < 2**31 and 0 < threads <= 1024 and shared_bytes <= 48 * 2**10
    values, codes = [], ""
    for x in arguments:
        code = "b" if x.dtype == bool else x.dtype.char
        if isinstance(x, np.ndarray):
            assert x.flags.c_contiguous
            x, code = np.uintp(x.ctypes.data), code.upper()
        elif x.dtype == np.uintp and x == 0:
            code = "0"
        values.append(np.array(x))
        codes += code
    addresses = (ctypes.c_void_p * len(values))(*(x.ctypes.data for x in values))
    threads = threads if _has_real_threads[-1] else 1
    with _one_launch:
        run = getattr(library, f"launch_{name}")
        outcome = run(blocks, threads, shared_bytes, addresses, codes.encode())
    if outcome:
        raise RuntimeError(f"{name} {_ERRORS[outcome]}")
