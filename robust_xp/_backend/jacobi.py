"""Jacobi's methods, for a device that has no `eigh`, or no SVD for a whole stack."""

import functools

import numpy as np

from .arrays import Array, constant, eye, indices, namespace
from .loops import iterate

_MOST_SWEEPS = 30  # convergence is quadratic, and seldom takes more than ten


@functools.cache
def _rounds(size: int) -> list[np.ndarray]:
    """Each round's partner for every index, which may be itself. All pairs meet once."""
    odd = size - 1 + size % 2
    rounds = [(r - np.arange(odd)) % odd for r in range(odd)]
    if size % 2:
        return rounds
    alone = [int(np.flatnonzero(x == np.arange(odd))[0]) for x in rounds]
    return [np.append(np.where(x == i, odd, x), i) for x, i in zip(rounds, alone, strict=True)]


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Jacobi's method, turning disjoint pairs at once: ascending values, and columns."""
    xp, size = namespace(matrices), matrices.shape[-1]
    flat = xp.reshape(matrices, (-1, size, size))
    identity = eye(size, flat)
    largest = xp.max(xp.abs(flat), axis=(1, 2), keepdims=True)
    flat = flat / xp.where(largest > 0, largest, 1.0)
    rounding = size * float(xp.finfo(flat.dtype).eps)
    # +1 at (i, j) and -1 at (j, i) for each pair i < j of a round.
    pairings = [
        constant(np.eye(size)[x] * np.sign(x - np.arange(size))[:, None], flat)
        for x in _rounds(size)
    ]

    def sweep(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        a, vectors = state
        was_diagonal = xp.all(xp.abs(a * (1 - identity)) <= rounding, axis=(1, 2))
        for signs in pairings:
            pairs, values = xp.abs(signs), xp.sum(a * identity, axis=-1)
            coupling = xp.sum((a + a.mT) * pairs, axis=-1)
            gap = (values - values @ pairs) * xp.sum(signs, axis=-1)
            gap = xp.where(gap == 0, 0.0, gap)  # or a pair's two zeros would differ in sign
            angle = xp.where(coupling == 0, 0.0, xp.atan(coupling / gap) / 2)[..., None]
            rotation = xp.cos(angle) * identity + xp.sin(angle) * signs
            a, vectors = rotation @ a @ rotation.mT, rotation @ vectors
        return (a, vectors), was_diagonal

    start = flat, xp.broadcast_to(identity, flat.shape)
    a, vectors = iterate(sweep, start, max_iter=_MOST_SWEEPS)[0]
    values = xp.sum(a * identity, axis=-1) * largest[:, 0, :]
    order = xp.argsort(values, axis=-1)
    values = xp.take_along_axis(values, order, axis=-1)
    vectors = xp.take_along_axis(vectors, xp.broadcast_to(order[..., None], flat.shape), axis=1)
    return xp.reshape(values, matrices.shape[:-1]), xp.reshape(vectors.mT, matrices.shape)


def left_singular(matrices: Array) -> tuple[Array, Array]:
    """One-sided Jacobi for square matrices: left singular vectors as columns, descending values.

    Rotations G make the rows of ``G A`` orthogonal. Their lengths are the values, and ``U = G'``.
    No ``A A'`` is formed, so small values keep their digits.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    flat = xp.reshape(matrices, (-1, size, size))
    largest = xp.max(xp.abs(flat), axis=(1, 2), keepdims=True)
    flat = flat / xp.where(largest > 0, largest, 1.0)
    eps = float(xp.finfo(flat.dtype).eps)
    negligible = eps**2  # a row this short is zero: rotations would shrink it until it underflows
    pairings = [
        (indices(x, flat), constant(np.sign(x - np.arange(size)), flat)) for x in _rounds(size)
    ]

    def sweep(rows: Array) -> tuple[Array, Array]:
        coupled = []
        for partners, signs in pairings:
            others = xp.take(rows, partners, axis=1)
            lengths2 = xp.sum(rows[..., :size] ** 2, axis=-1)
            others2 = xp.take(lengths2, partners, axis=1)
            overlap = xp.sum(rows[..., :size] * others[..., :size], axis=-1)
            turns = xp.abs(overlap * signs) > size**0.5 * eps * xp.sqrt(lengths2) * xp.sqrt(others2)
            turns = turns & (xp.minimum(lengths2, others2) > negligible**2)
            gap = (lengths2 - others2) * signs
            gap = xp.where(gap == 0, 0.0, gap)  # or a pair's two zeros would differ in sign
            angle = xp.where(turns, signs * xp.atan(2 * overlap / gap) / 2, 0.0)[..., None]
            rows = xp.cos(angle) * rows + xp.sin(angle) * others
            coupled.append(turns)
        return rows, ~xp.any(xp.concat(coupled, axis=-1), axis=-1)

    start = xp.concat([flat, xp.broadcast_to(eye(size, flat), flat.shape)], axis=-1)
    rows = iterate(sweep, start, max_iter=_MOST_SWEEPS)[0]
    values = xp.sqrt(xp.sum(rows[..., :size] ** 2, axis=-1)) * largest[:, 0, :]
    order = xp.argsort(-values, axis=-1)
    values = xp.take_along_axis(values, order, axis=-1)
    order = xp.broadcast_to(order[..., None], flat.shape)
    vectors = xp.take_along_axis(rows[..., size:], order, axis=1).mT
    return xp.reshape(vectors, matrices.shape), xp.reshape(values, matrices.shape[:-1])
