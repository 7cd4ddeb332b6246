"""`along_dim`: one fit for each position of an xarray cube."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend import Array, is_array, public
from .._backend.settings import Block, block_settings
from .._data import collected_warnings
from .._util.extras import require
from .._util.keywords import check_keywords
from .._util.spelling import listed

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# Each kind of fit's variables, with how many axes each has after the stack's.
_REGRESSION = {"params": 1, "stderr": 1, "pvalues": 1, "scale": 0, "status": 0}
_SCATTER = {"location": 1, "covariance": 2, "status": 0}
_VARIABLES = "variable"  # the dimension that a Dataset's variables become
_SMALLEST_CHUNK_BYTES = 2**20  # below it, Dask's cost for each task outweighs the fits


@public
def along_dim(
    estimator: Callable[..., object],
    *data: "DataArray | Dataset | int",
    dim: Hashable,
    columns: Hashable | None = None,
    **options: object,
) -> "Dataset":
    """Fit along one dimension of xarray's arrays, once for each position on the others.

    Arrays are paired and broadcast by the names of their dimensions. If any is backed by Dask, the
    result is lazy, and each chunk is fitted as one stack, so the memory follows the chunk size. A
    position that cannot be fitted gets its status and NaN.

    Parameters
    ----------
    estimator : callable
        A regression, such as `mm_regression`; a scatter, such as `mcd`; or a scale, such as `qn`.
    *data : DataArray or Dataset
        ``X, y`` for a regression, or else ``X``. The variables of a Dataset are the columns of X.
    dim : str
        The dimension that holds the rows, such as "time".
    columns : str, optional
        The dimension that holds the columns of X. The default is the one that X has and y lacks;
        if there is none, X is one column. If there are several, it must be given, unless X's
        dimensions end in ``(dim, columns)``.
    **options
        For the estimator. Pass ``nan_policy="omit"`` to skip missing values. An option that is a
        DataArray, such as `var_weights`, is paired by name too.

    Returns
    -------
    Dataset
        On the coordinates of the other dimensions. A regression gives ``params``, ``stderr`` and
        ``pvalues`` along a new dimension ``term``, with ``scale`` and ``status``. A scatter gives
        ``location``, ``covariance`` and ``status``, and a scale gives ``scale``. The second
        dimension of ``covariance`` is named as the first, with ``_other`` added.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import robust_xp as rx
    >>> year = xr.DataArray(np.arange(24.0), dims="time", name="year")
    >>> noise = np.random.default_rng(0).normal(size=(24, 3))
    >>> cube = 0.5 * year + xr.DataArray(noise, dims=("time", "site"))
    >>> trends = rx.along_dim(rx.mm_regression, year, cube, dim="time")
    >>> trends.params.sel(term="year").values.round(1)
    array([0.5, 0.5, 0.5])
    """
    xr = require("xarray", "xarray")
    check_keywords(estimator, options, ["dim", "columns"])
    if "axis" in options:
        raise TypeError("along_dim takes no axis: dim names it.")
    n_data = next((j for j, x in enumerate(data) if isinstance(x, Integral)), len(data))
    if not 0 < n_data <= 2:
        raise TypeError("Pass the data after the estimator, as X or as X, y; then dim=.")
    arrays: dict[str, Any] = dict(zip("Xy", data[:n_data], strict=False))
    if isinstance(arrays["X"], xr.Dataset) and columns is None:
        arrays["X"], columns = arrays["X"].to_dataarray(_VARIABLES), _VARIABLES
    for name, x in arrays.items():
        _check(name, x, dim)

    cores: dict[str, list[Hashable]] = {name: [dim] for name in arrays}
    if n_data == 2 or columns is not None or not _takes_a_series(estimator):
        arrays["X"], columns = _with_columns(arrays["X"], arrays.get("y"), dim, columns)
        cores["X"].append(columns)
    for name, x in options.items():
        if isinstance(x, xr.DataArray):
            _check(name, x, dim)
            arrays[name], cores[name] = x, [dim]
    others = {name: x for name, x in options.items() if name not in arrays}
    task = _Task(estimator, tuple(arrays), n_data, data[n_data:], _with_one_seed(others), {})

    if any(x.chunks is not None for x in arrays.values()):
        arrays = {name: _with_whole_cores(x, cores[name]) for name, x in arrays.items()}
        # Dask's workers already use every core.
        task = replace(task, settings={"n_threads": 1, "progress": False} | block_settings())
    return _applied(task, arrays, cores, columns)


@dataclass(frozen=True, eq=False)
class _Task:
    """The fit of one chunk, which Dask sends to its workers."""

    estimator: Callable[..., Any]
    names: tuple[str, ...]  # of the arrays: the data, and then options
    n_data: int
    constants: tuple[object, ...]  # arguments after the data, such as an autoregression's order
    options: dict[str, Any]
    settings: dict[str, Any]

    def fit(self, *arrays: Array) -> Any:
        """A stack with a first axis of 1, so that even a lone position gets a status."""
        stacks = [x[None] for x in arrays]
        options = self.options | dict(zip(self.names, stacks, strict=True))
        data = [options.pop(name) for name in self.names[: self.n_data]]
        if "rng" in options:  # each chunk draws what a lone fit would
            options["rng"] = copy.deepcopy(options["rng"])
        return self.estimator(*data, *self.constants, **options)


def _fit_chunk(task: _Task, variables: tuple[str, ...], *arrays: Array) -> object:
    with Block(task.settings):
        fit = task.fit(*arrays)
        if is_array(fit):
            return fit[0]
        return tuple(getattr(fit, name)[0] for name in variables)


def _applied(
    task: _Task, arrays: dict[str, Any], cores: dict[str, list[Hashable]], columns: Hashable
) -> "Dataset":
    xr = require("xarray", "xarray")
    # A fit of ones checks the options now, and gives the results' shapes with no data computed.
    ones = [np.ones([x.sizes[d] for d in cores[name]], x.dtype) for name, x in arrays.items()]
    with collected_warnings():
        trial = task.fit(*ones)
        samples = _variables(trial)

    X, labels = arrays["X"], {}
    if "params" in samples:
        own = X[columns].values if columns in X.coords else ()
        names = {f"x{j}": str(name) for j, name in enumerate(own)}
        labels["term"] = [names.get(name, name) for name in trial.names]
        new_dims: list[Hashable] = ["term"]
    else:
        new_dims = [columns, f"{columns}_other"]
        if columns in X.coords:
            labels[f"{columns}_other"] = X[columns].values
    sizes = {
        d: size for x in samples.values() for d, size in zip(new_dims, x.shape[1:], strict=False)
    }
    results = xr.apply_ufunc(
        functools.partial(_fit_chunk, task, tuple(samples)),
        *arrays.values(),
        input_core_dims=list(cores.values()),
        output_core_dims=[new_dims[: x.ndim - 1] for x in samples.values()],
        dask="parallelized",
        output_dtypes=[x.dtype for x in samples.values()],
        dask_gufunc_kwargs={"output_sizes": sizes, "allow_rechunk": True},
        keep_attrs=False,  # the data's units are not the results'
    )
    results = results if isinstance(results, tuple) else (results,)
    dataset = xr.Dataset(dict(zip(samples, results, strict=True))).assign_coords(labels)
    for x in arrays.values():
        for name in x.coords.keys() & dataset.coords.keys():
            dataset[name].attrs.update(x[name].attrs)
    return dataset


def _variables(fit: Any) -> dict[str, Array]:
    """The arrays to report of a stack of one fit."""
    if is_array(fit):
        found, kind = {"scale": fit}, {"scale": 0}
    else:
        kind = _REGRESSION if hasattr(fit, "params") else _SCATTER
        found = {name: x for name in kind if (x := getattr(fit, name, None)) is not None}
    if next(iter(kind)) not in found or any(x.ndim != 1 + kind[k] for k, x in found.items()):
        raise TypeError(
            "along_dim takes a regression of one response, a scatter or a scale, but the estimator "
            f"returned {type(fit).__name__}. For other results, use xarray.apply_ufunc."
        )
    return found


def _check(name: str, x: object, dim: Hashable) -> None:
    if not isinstance(x, require("xarray", "xarray").DataArray):
        raise TypeError(f"{name} must be an xarray.DataArray, not {type(x).__name__}.")
    if dim not in x.dims:
        raise ValueError(f"{name} has no dimension {dim!r}. It has {listed(x.dims)}.")
    if x.dtype.kind in "mM":
        raise TypeError(
            f"{name} holds times. Choose an origin and a unit, as in "
            "(time - time[0]) / numpy.timedelta64(1, 'D') for days."
        )


def _with_columns(
    X: Any, y: Any, dim: Hashable, columns: Hashable | None
) -> tuple[object, Hashable]:
    """`X` with a dimension for its columns, and the name of that dimension."""
    own = [d for d in X.dims if d != dim and (y is None or d not in y.dims)]
    if columns is not None:
        if columns not in own:
            raise ValueError(
                f"columns={columns!r} must be a dimension of X, other than {dim!r}, that y lacks."
            )
        return X, columns
    if not own:
        name = "x0" if X.name is None else str(X.name)
        return X.expand_dims({_VARIABLES: [name]}), _VARIABLES
    if len(own) > 1 and X.dims[-2:] != (dim, own[-1]):
        raise ValueError(
            f"Any of the dimensions {listed(own)} could hold the columns of X. Name one with "
            "columns=, or pass a Dataset, whose variables are then the columns."
        )
    return X, own[-1]


def _with_whole_cores(x: Any, cores: list[Hashable]) -> object:
    """`x` with one chunk along `cores`, and smaller chunks elsewhere to make up for that."""
    if x.chunks is None or all(len(x.chunksizes[d]) == 1 for d in cores):
        return x
    limit = max(math.prod(map(max, x.chunks)) * x.dtype.itemsize, _SMALLEST_CHUNK_BYTES)
    chunks = tuple(-1 if d in cores else "auto" for d in x.dims)
    return x.copy(deep=False, data=x.data.rechunk(chunks, block_size_limit=limit))


def _with_one_seed(options: dict[str, object]) -> dict[str, object]:
    """Fix `rng` now, so that no result depends on the chunks or on when they are computed."""
    if "rng" not in options:
        return options
    rng = options["rng"]
    return options | {"rng": np.random.default_rng() if rng is None else copy.deepcopy(rng)}


def _takes_a_series(estimator: Callable[..., object]) -> bool:
    return list(inspect.signature(estimator).parameters)[:1] in (["x"], ["series"])
