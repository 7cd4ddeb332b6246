"""QR, eigenvalue and singular value decompositions of a stack, with no loop over its members.

CuPy factorises one member at a time: always for QR, and for the SVD if a side is longer than 32.
So if there are more members than columns, the loop here goes over the columns instead.
"""

import math

import numpy as np

from . import jacobi
from .arrays import Array, arange, is_cupy, is_numpy, namespace

_LARGEST_BATCHED_SVD = 32  # in CuPy
_LEAST_PARTIAL = 16  # columns for each vector wanted, from which finding only those is faster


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


def leading_eigen(matrices: Array, count: int) -> tuple[Array, Array]:
    """All eigenvalues of finite symmetric ``(members, p, p)``, and `count` vectors as columns.

    Both start from the largest.
    """
    xp, (n_members, size, _) = namespace(matrices), matrices.shape
    if is_numpy(matrices) and n_members == 1 and size >= _LEAST_PARTIAL * max(count, 8):
        values, vectors = (x[None] for x in _partial_eigen(matrices[0], count))
    else:
        values, vectors = xp.linalg.eigh(matrices)
    return xp.flip(values, axis=-1), xp.flip(vectors[..., -count:], axis=-1)


def _partial_eigen(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """With A = Q T Q' for a tridiagonal T, only T's last `count` vectors are multiplied by Q."""
    from scipy import linalg

    size, unit = len(matrix), np.abs(matrix).max() or 1
    reduce, reflect = linalg.get_lapack_funcs(("sytrd", "ormqr"), (matrix,))
    workspace = 64 * size
    reflectors, diagonal, below, factors, _ = reduce(matrix / unit, lower=1, lwork=workspace)
    values = linalg.eigvalsh_tridiagonal(diagonal, below, lapack_driver="sterf")
    try:
        wanted = size - count, size - 1
        vectors = linalg.eigh_tridiagonal(diagonal, below, select="i", select_range=wanted)[1]
    except linalg.LinAlgError:  # inverse iteration can fail in a tight cluster of eigenvalues
        return np.linalg.eigh(matrix)
    vectors[1:] = reflect("L", "N", reflectors[1:, :-1], factors, vectors[1:], workspace)[0]
    return unit * values, vectors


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
