"""Nests of tuples, dicts and dataclasses whose leaves are arrays."""

import dataclasses
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, is_array

Tree = TypeVar("Tree")

_known_to_jax: set[type] = set()


def tree_map(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """Apply `function` to each array of `tree`, and to its partners in `others`.

    Whatever is not an array, a tuple, a dict or a dataclass passes through from `tree`.
    """
    if type(tree) is np.ndarray:
        return function(tree, *others)
    if tree is None:
        return None
    if isinstance(tree, tuple):
        if others:
            items = [tree_map(function, *parts) for parts in zip(tree, *others, strict=True)]
        else:
            items = [part if part is None else tree_map(function, part) for part in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(o[key] for o in others)) for key in tree}
    if hasattr(tree, "__dataclass_fields__"):
        mapped = object.__new__(type(tree))
        vars(mapped).update(tree_map(function, vars(tree), *map(vars, others)))
        return mapped
    return function(tree, *others) if is_array(tree) else tree


def leaves(tree: object) -> list[Array]:
    return list(_walk(tree))


def first_leaf(tree: object) -> Array:
    if type(tree) is np.ndarray:
        return tree
    first = tree
    while isinstance(first, tuple) and first:  # the usual case, without a generator's cost
        first = first[0]
    if type(first) is not np.ndarray and hasattr(first, "__dataclass_fields__"):
        first = next(iter(vars(first).values()), None)
    return first if type(first) is np.ndarray else next(_walk(tree), None)


def _walk(tree: object) -> Iterator[Array]:
    if hasattr(tree, "__dataclass_fields__"):
        tree = vars(tree)
    if isinstance(tree, tuple | dict):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _walk(branch)
    elif tree is not None and is_array(tree):
        yield tree


def with_leaves(tree: Tree, arrays: Iterable[Array]) -> Tree:
    supply = iter(arrays)
    return tree_map(lambda _: next(supply), tree)


def register_result(cls: type) -> None:
    """Let a dataclass pass through JAX's transformations, if JAX is loaded.

    Fields with `static` in their metadata are not traced.
    """
    if cls in _known_to_jax or "jax" not in sys.modules:
        return
    _known_to_jax.add(cls)
    fields = dataclasses.fields(cls)
    sys.modules["jax"].tree_util.register_dataclass(
        cls,
        data_fields=[f.name for f in fields if not f.metadata.get("static")],
        meta_fields=[f.name for f in fields if f.metadata.get("static")],
    )
