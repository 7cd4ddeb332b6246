"""A stack padded to a standard shape with omitted rows and spare members, and cut back again."""

from typing import TypeVar

from .._backend import Array, arange, clamp, namespace, tree_map
from .standardize import Sample

Tree = TypeVar("Tree")


def padded(sample: Sample, inputs: Tree, *, n_members: int, n_rows: int) -> tuple[Sample, Tree]:
    """The last member and the last row repeated, the extra rows with weight 0.

    No array of `inputs` may have an axis of rows.
    """
    X, y, valid, weights = sample
    xp = namespace(X)
    if valid is None:
        # A mask would hide missing values, so a member that has any loses all its rows.
        finite = xp.all(xp.isfinite(X), axis=-1)
        finite = finite if y is None else finite & xp.isfinite(y)
        valid = xp.broadcast_to(xp.all(finite, axis=-1, keepdims=True), finite.shape)
    is_own = arange(n_rows, X) < X.shape[1]
    X, y, valid, weights = tree_map(lambda x: _extended(x, 1, n_rows), (X, y, valid, weights))
    weights = None if weights is None else xp.where(is_own, weights, 0.0)
    sample = Sample(X, y, valid & is_own, weights)
    return tree_map(lambda x: _extended(x, 0, n_members), (sample, inputs))


def unpadded(result: Tree, *, n_members: int, n_rows: int, n_padded_rows: int) -> Tree:
    """There are more rows than columns, so only an axis of rows has the length `n_padded_rows`."""

    def cut(x: Array) -> Array:
        has_rows = x.shape[1:2] == (n_padded_rows,)
        return x[:n_members, :n_rows, ...] if has_rows else x[:n_members, ...]

    return tree_map(cut, result)


def _extended(x: Array, axis: int, length: int) -> Array:
    return namespace(x).take(x, clamp(arange(length, x), high=x.shape[axis] - 1), axis=axis)
