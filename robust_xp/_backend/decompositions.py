"""QR and singular value decompositions of a stack, with no loop over its members.

CuPy factorises one member at a time: always for QR, and for the SVD if a side is longer than 32.
So if there are more members than columns, the loop here goes over the columns instead.
"""

import math

from . import jacobi
from .arrays import Array, arange, is_cupy, namespace

_LARGEST_BATCHED_SVD = 32  # in CuPy


def _is_looped(matrices: Array) -> bool:
    return is_cupy(matrices) and math.prod(matrices.shape[:-2]) > min(matrices.shape[-2:])


def qr(matrices: Array) -> tuple[Array, Array]:
    """The reduced QR decomposition of matrices with no more columns than rows."""
    if not _is_looped(matrices):
        return namespace(matrices).linalg.qr(matrices)
    xp, (n_rows, n_columns) = namespace(matrices), matrices.shape[-2:]
    reflectors, triangle = _householder(matrices)
    is_diagonal = arange(n_rows, matrices)[:, None] == arange(n_columns, matrices)
    basis = xp.astype(is_diagonal, matrices.dtype)
    for v in reversed(reflectors):
        basis = basis - v * (v.mT @ basis)
    return basis, triangle


def left_singular(matrices: Array) -> tuple[Array, Array]:
    """The reduced SVD's left vectors, as columns, and its values from the largest."""
    n_rows, n_columns = matrices.shape[-2:]
    if not _is_looped(matrices) or max(n_rows, n_columns) <= _LARGEST_BATCHED_SVD:
        return namespace(matrices).linalg.svd(matrices, full_matrices=False)[:2]
    if n_columns > n_rows:  # A = R'Q' has the left vectors and the values of R'
        return left_singular(_householder(matrices.mT)[1].mT)
    if n_rows > n_columns:
        basis, triangle = qr(matrices)
        vectors, values = left_singular(triangle)
        return basis @ vectors, values
    return jacobi.left_singular(matrices)


def _householder(matrices: Array) -> tuple[list[Array], Array]:
    """The columns v whose reflections ``I - v v'`` make the matrices triangular, and the result."""
    xp, (n_rows, n_columns) = namespace(matrices), matrices.shape[-2:]
    rows, reflectors = arange(n_rows, matrices)[:, None], []

    def over(x: Array, divisor: Array) -> Array:
        return x / xp.where(divisor > 0, divisor, 1.0)

    for j in range(n_columns):
        x = xp.where(rows >= j, matrices[..., j : j + 1], 0.0)
        x = over(x, xp.max(xp.abs(x), axis=-2, keepdims=True))  # so that no square overflows
        length = xp.sqrt(x.mT @ x)
        v = x + xp.where(rows == j, xp.where(x < 0, -length, length), 0.0)
        v = over(v, xp.sqrt(v.mT @ v / 2))
        matrices = matrices - v * (v.mT @ matrices)
        reflectors.append(v)
    is_upper = rows[:n_columns, :] <= arange(n_columns, matrices)
    return reflectors, xp.where(is_upper, matrices[..., :n_columns, :], 0.0)
