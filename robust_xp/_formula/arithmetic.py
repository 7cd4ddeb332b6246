"""The code of a variable, run with R's meaning.

In NumPy, True + True is True, small integers wrap around, and a time is a count of whichever unit
it came in. Here each operator and call goes through a function that puts that right.
"""

import ast
import datetime
import functools
import operator
from collections.abc import Callable, Sized
from numbers import Real
from types import CodeType

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .._backend import Array
from .._data.options import MAX_COLUMNS

_OPERATORS: dict[str, Callable[..., Array]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_COMPARISONS: dict[str, Callable[..., Array]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
_DAY = np.timedelta64(1, "D")


def log(x: Array, base: float | None = None) -> Array:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def exp10(x: Array) -> Array:
    return 10.0**x


# These replace formulaic's, whose log takes a second argument as its output.
CORRECTED = {"log": log, "exp10": exp10}
# These give way to the caller's own names.
FROM_R = {"TRUE": True, "FALSE": False, "pi": np.pi} | {
    name: getattr(np, name)
    for name in ("sqrt", "sin", "cos", "tan", "log1p", "expm1", "floor", "sign")
}
_OF_NUMBERS = [log, exp10] + [
    TRANSFORMS[name] for name in ("bs", "cc", "cr", "center", "poly", "scale", "standardize")
]
# The arguments after x of the transforms that make many columns, as far as they set the count.
_SIZES = {
    "bs": ("df", "knots", "degree"),
    "cc": ("df", "knots"),
    "cr": ("df", "knots"),
    "poly": ("degree",),
    "hashed": ("levels",),
}
_SPARE = 2  # knots or degrees of freedom that a constraint and the intercept may take away
_MOST_BITS = 1024  # of a float64


@functools.lru_cache(maxsize=1024)
def compiled(code: str, as_in_r: bool) -> CodeType:
    """`code`, to be evaluated with the names from `helpers`."""
    tree = _Rewriter(as_in_r).visit(ast.parse(code, mode="eval"))
    assert isinstance(tree, ast.Expression)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def helpers(state: dict[int, object], scope: dict[str, object], as_in_r: bool) -> dict[str, object]:
    """`state` keeps what transforms such as scale() learn, by their place in the code."""

    def call(
        place: int, function: Callable[..., object], /, *arguments: Array, **keywords: object
    ) -> object:
        _check_width(function, arguments, keywords)
        if as_in_r:
            arguments = tuple(_as_argument(function, x) for x in arguments)
        if getattr(function, "__is_stateful_transform__", False):
            keywords |= {"_state": state.setdefault(place, {}), "_context": scope}
        return function(*arguments, **keywords)

    return {"_call_": call, "_calculate_": _calculate, "_compare_": _compare, "_logic_": _logic}


def _check_width(
    function: object, arguments: tuple[object, ...], keywords: dict[str, object]
) -> None:
    """Refuse a basis such as bs(x, df=1000) before it is built."""
    names = next((names for key, names in _SIZES.items() if function is TRANSFORMS[key]), ())
    given = dict(zip(names, arguments[1:], strict=False)) | keywords
    for name in names:
        size = given.get(name)
        size = len(size) if name == "knots" and isinstance(size, Sized) else size
        if isinstance(size, Real) and float(size) > MAX_COLUMNS + _SPARE:
            raise ValueError(f"{name} asks for {size:,} columns, but the limit is {MAX_COLUMNS}.")


def is_time(x: object) -> bool:
    return _kind(x) in ("M", "m") or isinstance(x, datetime.date | datetime.timedelta)


def in_days(x: Array) -> Array:
    """Durations in days, and dates in days since 1970 as in R. Anything else stays as it is."""
    if not is_time(x):
        return x
    if np.ndim(x) == 0:
        return in_days(pd.Series([_as_timestamp(x)])).iloc[0]
    series = pd.Series(x)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    values = series.to_numpy()
    elapsed = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
    return pd.Series(elapsed / _DAY, series.index)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, as_in_r: bool) -> None:
        self.as_in_r, self.n_calls = as_in_r, 0

    def visit(self, node: ast.AST) -> ast.AST:
        node = self.generic_visit(node)
        if isinstance(node, ast.Call):
            self.n_calls += 1
            return _helper("_call_", self.n_calls, [node.func, *node.args], node.keywords)
        if not self.as_in_r:
            return node
        name = type(getattr(node, "op", None)).__name__
        match node:
            case ast.BinOp() if name in _OPERATORS:
                return _helper("_calculate_", name, [node.left, node.right])
            case ast.UnaryOp():
                helper = "_calculate_" if name in _OPERATORS else "_logic_"
                return _helper(helper, name, [node.operand])
            case ast.BoolOp():
                return _helper("_logic_", name, node.values)
            case ast.Compare() if all(type(op).__name__ in _COMPARISONS for op in node.ops):
                sides = [node.left, *node.comparators]
                links = [
                    _helper("_compare_", type(op).__name__, sides[i : i + 2])
                    for i, op in enumerate(node.ops)
                ]
                return links[0] if len(links) == 1 else _helper("_logic_", "And", links)
        return node


def _helper(
    name: str, first: str | int, others: list[ast.expr], keywords: list[ast.keyword] | None = None
) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [ast.Constant(first), *others], keywords or [])


def _kind(x: object) -> str | None:
    return getattr(getattr(x, "dtype", None), "kind", None)


def _as_timestamp(x: Array) -> Array:
    return pd.Timestamp(x) if isinstance(x, datetime.date | np.datetime64) else x


def _widened(x: Array, dtype: type) -> Array:
    is_narrow = _kind(x) in ("b", "i", "u") and not isinstance(x, np.timedelta64)
    return x.astype(dtype) if is_narrow else x


def _calculate(name: str, *operands: Array) -> Array:
    operands = tuple(_widened(x, float if name in ("Mult", "Pow") else np.int64) for x in operands)
    match name, operands:  # Python would work out 9^9^9 to its last digit
        case "Pow", (int(base), int(power)) if (base.bit_length() - 1) * power > _MOST_BITS:
            raise OverflowError("the power is too large for a float")
    if name == "Mult" and any(_kind(x) == "O" and isinstance(x[0], str) for x in operands):
        raise TypeError("text cannot be multiplied")
    try:
        return _OPERATORS[name](*operands)
    except TypeError:
        if not any(map(is_time, operands)) or _mixes_zones(operands):
            raise
        return _OPERATORS[name](*map(in_days, operands))


def _mixes_zones(operands: tuple[Array, ...]) -> bool:
    dates = [x for x in operands if _kind(x) == "M" or isinstance(x, datetime.date)]
    return len({_zone(x) is None for x in dates}) > 1


def _zone(x: object) -> datetime.tzinfo | None:
    return getattr(getattr(x, "dtype", None), "tz", None) or getattr(x, "tzinfo", None)


def _compare(name: str, *sides: Array) -> Array:
    if any(_kind(x) == "M" for x in sides):
        zone = _zone(sides[0]) or _zone(sides[1])
        sides = tuple(
            x.tz_localize(zone) if isinstance(x, pd.Timestamp) and x.tz is None else x
            for x in map(_as_timestamp, sides)
        )
        if _mixes_zones(sides):
            raise TypeError("one side has a time zone, and the other has none")
    if any(_kind(x) in ("f", "i") or isinstance(x, int | float) for x in sides):
        sides = tuple(map(in_days, sides))
    result = _COMPARISONS[name](*sides)
    # A comparison with a term that is not defined, such as log(-1), is not defined either.
    undefined = [np.isnan(x) for x in sides if _kind(x) == "f" and np.ndim(x)]
    return _blanked(result, undefined)


def _logic(name: str, *operands: Array) -> Array:
    truths = [x != 0 if _kind(x) else bool(x) for x in operands]
    if name in ("Not", "Invert"):
        result = np.logical_not(truths[0])
    else:
        result = functools.reduce(np.logical_and if name == "And" else np.logical_or, truths)
    return _blanked(result, [np.isnan(x) for x in operands if _kind(x) == "f"])


def _blanked(truths: Array, undefined: list[Array]) -> Array:
    for rows in undefined:
        if np.any(rows):
            truths = truths * np.where(rows, np.nan, 1.0)
    return truths


def _as_argument(function: object, x: Array) -> Array:
    if isinstance(function, np.ufunc):
        if function.__name__.startswith(("logical", "bitwise", "invert")):
            return x
        takes_times = any(types[0] == "M" for types in function.types)
        return _widened(x if takes_times else in_days(x), float)
    if any(function is known for known in _OF_NUMBERS) and np.ndim(x):
        return _widened(in_days(x), float)
    return x
