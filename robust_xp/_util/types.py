"""The types of the inputs and options that many public functions share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.floating]


class _Array(Protocol):
    """An array of NumPy, JAX, CuPy or PyTorch, but not a list or a frame."""

    def __array__(self) -> np.ndarray: ...
    def __dlpack__(self) -> object: ...


# A result class is generic in its array type A. A function from `Input[T]` to a result of T gives
# JAX's, CuPy's and PyTorch's arrays their own type, and all other input the default.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    A = TypeVar("A", bound=Any, default=Floats, covariant=True)
    T = TypeVar("T", bound=_Array, default=Floats)
else:  # the typing module has no defaults before Python 3.13
    from typing import TypeVar

    A = TypeVar("A")
    T = TypeVar("T")

_Item = TypeVar("_Item", contravariant=True)


class _Frame(Protocol):
    """A frame or a column of pandas, Polars or xarray."""

    def __array__(self) -> np.ndarray: ...
    def to_numpy(self) -> object: ...


class _Nested(Protocol[_Item]):
    """Matches the nested sequence in `ArrayLike`, whose items, and so T, are of unknown type."""

    def count(self, value: _Item, /) -> int: ...


HostInput: TypeAlias = np.ndarray | Sequence[object] | _Frame  # whose results are NumPy's

# mypy leaves T unsolved if an argument also matches a member without T, as every array matches
# `ArrayLike`. So mypy, which takes the name MYPY as true, gets the other inputs spelled out.
MYPY = False
if MYPY:
    Input: TypeAlias = T | HostInput | np.number | _Nested[T]
else:
    Input: TypeAlias = T | ArrayLike

# `ArrayLike` without its text, which would let a mistyped name pass beside a `Literal`.
Numbers: TypeAlias = _Array | _Frame | Sequence[float] | Sequence[Sequence[float]]
Groups: TypeAlias = ArrayLike | _Frame | Sequence[object]  # the rows' labels, or columns' names

LossName = Literal["biweight", "bisquare", "optimal", "hampel", "lqq", "tanh", "huber", "rocke"]
HighBreakdownStart = Literal["s", "lms", "lts", "repeated_median"]
Start = Literal["lad", HighBreakdownStart]
Directions: TypeAlias = Literal["auto", "subsample", "all", "blocks", "grid", "sphere"] | Numbers
Weight = Literal["huber", "rational", "soft", "hard"]
Univariate = Literal["mad", "student"]

NanPolicy = Literal["raise", "omit", "propagate"]
Seed = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
CovarianceKind = Literal[
    "adjusted",
    "cluster",
    "hac",
    "sandwich",
    "iid",
    "normal",
    "least_squares",
    "density",
    "sen",
    "passing_bablok",
]
