"""CuPy with no GPU: NumPy does the arithmetic, and the installed CuPy says what is allowed.

A name must exist in CuPy and a call must fit its signature. Host arrays are no operands, the
solvers never raise, and nothing turns into NumPy unasked. There are two devices, and a launch must
be on the current one. Launches and waits are counted as in `counting`. This project's kernels run
in their host build, and none of CuPy's own run, so this says nothing of a GPU's rounding or speed.
"""

import contextlib
import functools
import inspect
import itertools
import sys
import threading
from types import ModuleType, SimpleNamespace

import numpy as np

from robust_xp._native.cuda import KERNELS
from robust_xp._native.cuda.launching import C_TYPES
from tests.helpers import counting, cuda_on_host

MEMORY = SimpleNamespace(free=[2**30, 2**30], pooled=0, used=0, limit=0)
_ON_HOST = {*counting.METADATA, "issubdtype", "broadcast_shapes", "promote_types", "ndim", "shape"}
_UPLOADS = {"array", "asarray", "asanyarray"}
_WAITS = {*counting.DATA_DEPENDENT, "flatnonzero", "argwhere", "unique", "bincount", "repeat"}
_TAKE_SEQUENCES = {"concatenate", "stack", "hstack", "vstack", "column_stack"}
_UFUNC_OPTIONS = {"out", "dtype", "casting"}
_thread = threading.local()
_real = None


class Device:
    def __init__(self, device=None):
        self.id = _current()[-1] if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _current().append(self.id)
        return self

    def __exit__(self, *error):
        _current().pop()

    def synchronize(self):
        counting.current().synchronise()

    @property
    def mem_info(self):
        return MEMORY.free[self.id], 2**36


def _current():
    return vars(_thread).setdefault("devices", [0])


def _flat(values):
    for value in values:
        if isinstance(value, tuple | list):
            yield from _flat(value)
        else:
            yield value


def _unwrap(x):
    if isinstance(x, tuple | list):
        return (list if isinstance(x, list) else tuple)(map(_unwrap, x))
    return x._values if isinstance(x, ndarray) else x


def _wrap(x, device):
    if isinstance(x, tuple | list):
        return tuple(_wrap(part, device) for part in x)
    return ndarray(x, device) if isinstance(x, np.ndarray | np.generic) else x


def _is_library_calling():
    frame = sys._getframe()
    while frame := frame.f_back:
        if frame.f_code.co_filename.startswith(counting.PACKAGE):
            return True
    return False


def _launch(name, function, args, options, takes_host_arrays=False):
    operands = list(_flat((*args, *options.values())))
    arrays = [x for x in operands if isinstance(x, ndarray)]
    if any(isinstance(x, np.ndarray) for x in operands):
        if not takes_host_arrays:
            raise TypeError(f"Unsupported type <class 'numpy.ndarray'> in {name}")
        counting.current().upload()
    if name in _WAITS:
        counting.current().synchronise()
    with np.errstate(all="ignore"):
        result = function(*_unwrap(args), **{k: _unwrap(x) for k, x in options.items()})
    is_view = counting.current().count(name, result, _unwrap(arrays))
    device = _current()[-1]
    if others := [x._device for x in arrays if x._device != device]:
        if name in _UPLOADS and _is_library_calling():
            return _wrap(np.array(result), device)
        if not is_view and _is_library_calling():
            raise ValueError(f"{name} runs on device {device}, but its array is on {others[0]}.")
        device = others[0]  # the tests' own arithmetic need not choose a device
    return _wrap(result, device)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values, device):
        self._values, self._device = np.asarray(values), device

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(_real.ndarray, name):
            raise AttributeError(f"'ndarray' object has no attribute {name!r}")
        if name in ("T", "mT"):
            return _launch("transpose", lambda x: getattr(x, name), (self,), {})
        if not callable(getattr(self._values, name)):
            return getattr(self._values, name)
        method = getattr(np.ndarray, name)
        return lambda *args, **options: _launch(name, method, (self, *args), options)

    @property
    def device(self):
        return Device(self._device)

    def get(self):
        counting.current().synchronise()
        return self._values.copy()

    def __array__(self, *args, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        _wait_for_masks(index)
        return _launch("__getitem__", _item, (self, index), {}, takes_host_arrays=True)

    def __setitem__(self, index, value):
        _wait_for_masks(index)
        _launch("__setitem__", np.ndarray.__setitem__, (self, index, value), {})

    def __reduce__(self):  # CuPy's pickles open on the current device
        return _upload, (self.get(),)


def _upload(values):
    return ndarray(values, _current()[-1])


def _item(x, index):
    index = index if isinstance(index, tuple) else (index,)
    return x[index if any(part is ... for part in index) else (*index, ...)]  # never a scalar


def _wait_for_masks(index):
    if any(isinstance(part, ndarray) and part.dtype == bool for part in _flat([index])):
        counting.current().synchronise()


def _operator(name):
    return lambda *args: _launch(name, getattr(np.ndarray, name), args, {})


def _conversion(name):
    return lambda self, *args: getattr(self.get(), name)(*args)


def _checked(name, real, function):
    """`function`, for the calls that CuPy's `real` one takes."""
    signature = None
    with contextlib.suppress(ValueError, TypeError):
        signature = inspect.signature(real)

    def call(*args, **options):
        if isinstance(real, _real.ufunc):
            if len(args) != real.nin or set(options) - _UFUNC_OPTIONS:
                raise TypeError(f"Wrong arguments for {name}: {len(args)} and {list(options)}")
        elif signature is not None:
            signature.bind(*args, **options)
        if name in _ON_HOST:
            return function(*_unwrap(args), **options)
        if isinstance(real, _real.ufunc) or name in ("where", "matmul"):
            if any(isinstance(x, list | tuple) for x in args):
                raise TypeError(f"Unsupported type <class 'list'> in {name}")
        elif name in _TAKE_SEQUENCES and not all(isinstance(x, ndarray) for x in args[0]):
            raise TypeError(f"{name} takes only CuPy's arrays")
        if options.get("kind") not in (None, "stable"):
            raise ValueError("kind can only be None or 'stable'")
        if name in _UPLOADS and not isinstance(args[0], ndarray):
            args = np.array(args[0]), *args[1:]
        return _launch(name, function, args, options, name in _UPLOADS)

    call.__name__, call.__doc__ = name, ""
    return call


def _unchecked(function, spoilt):
    """A solver that gives a member it fails on the plausible numbers ``spoilt(member)``."""

    def each(a, *others):
        if others and others[0].ndim > 1 and others[0].shape[:-1] != a.shape[:-1]:
            raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
        try:
            return function(a, *others)
        except np.linalg.LinAlgError:
            if a.ndim == 2:
                return spoilt(a, *others)
            return np.stack([each(*member) for member in zip(a, *others, strict=True)])

    return each


class RawModule:
    def __init__(self, *, code, options):
        self._source = code, options

    def compile(self):
        self._library = cuda_on_host.build(*self._source)

    def get_function(self, name):
        def kernel(grid, block, args, *, shared_mem=0):
            def run(*args):
                cuda_on_host.launch(self._library, name, *grid, *block, shared_mem, args)

            _launch(f"kernel {name}", run, args, {})

        return kernel


def _stopped_cholesky(a):
    """The factor of the leading block that has one, and the rest as it was."""
    factor = np.tril(a)
    for size in range(1, len(a)):
        with contextlib.suppress(np.linalg.LinAlgError):
            factor[:size, :size] = np.linalg.cholesky(a[:size, :size])
    return factor


_SOLVERS = {
    "solve": _unchecked(np.linalg.solve, lambda a, b: np.full_like(b, np.inf)),
    "inv": _unchecked(np.linalg.inv, lambda a: np.full_like(a, np.inf)),
    "cholesky": _unchecked(np.linalg.cholesky, _stopped_cholesky),
}


def _mirror(real, host, own):
    """A module with the names that `real` and NumPy's `host` share."""
    module = ModuleType(real.__name__)
    for name, value in vars(real).items():
        function = own.get(name, vars(host).get(name))
        if name.startswith("_") or isinstance(value, ModuleType) or name not in vars(host):
            continue
        is_function = callable(value) and not isinstance(value, type)
        setattr(module, name, _checked(name, value, function) if is_function else function)
    return module


def _submodule(name, real, **members):
    assert all(hasattr(real, member) for member in members)
    module = sys.modules[f"cupy.{name}"] = ModuleType(f"cupy.{name}")
    vars(module).update(members)
    return module


@functools.cache
def install():
    """Put the stand-in in the place of the installed CuPy, for the rest of the process."""
    global _real
    import cupy as real

    _real = real
    operators = [*counting.OPERATORS, *(f"i{name}" for name in counting.BINARY)]
    for name in (f"__{name}__" for name in operators):
        if hasattr(real.ndarray, name):
            setattr(ndarray, name, _operator(name))
    for name in ("__bool__", "__int__", "__float__", "__format__", "__repr__", "item", "tolist"):
        setattr(ndarray, name, _conversion(name))
    ndarray.__module__ = "cupy"

    cupy = _mirror(real, np, {})
    cupy.__path__, cupy.__version__, cupy.__spec__ = [], real.__version__, real.__spec__
    cupy.ndarray, cupy.is_available, cupy.asnumpy = ndarray, lambda: True, ndarray.get
    assert all(hasattr(real.RawModule, name) for name in ("compile", "get_function"))
    cupy.RawModule = RawModule
    cupy.linalg = sys.modules["cupy.linalg"] = _mirror(real.linalg, np.linalg, _SOLVERS)
    cupy.fft = sys.modules["cupy.fft"] = _mirror(real.fft, np.fft, {})
    runtime = _submodule(
        "cuda.runtime",
        real.cuda.runtime,
        getDeviceCount=lambda: len(MEMORY.free),
        getDeviceProperties=lambda index: {"name": b"stand-in"},
    )
    device = _submodule("cuda.device", real.cuda.device, Device=Device)
    cupy.cuda = _submodule("cuda", real.cuda, Device=Device, runtime=runtime, device=device)
    pool = _submodule(
        "cuda.pool",
        real.cuda.MemoryPool,
        free_bytes=lambda: MEMORY.pooled,
        used_bytes=lambda: MEMORY.used,
        get_limit=lambda: MEMORY.limit,
    )
    assert all(hasattr(real.cuda.Device, name) for name in ("mem_info", "synchronize"))
    assert hasattr(real, "get_default_memory_pool")
    cupy.get_default_memory_pool = lambda: pool
    sys.modules["cupy"] = cupy
    for name in [x for x in sys.modules if x.startswith("array_api_compat.cupy")]:
        del sys.modules[name]
    # Each kernel's check waits for the device, so they are done before anything is counted.
    for kernel, dtype in itertools.product(KERNELS, C_TYPES):
        for index in range(len(MEMORY.free)):
            kernel.fault(index, dtype)
    return cupy
