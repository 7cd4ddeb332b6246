"""Stacks of small symmetric or triangular systems. None raises: a bad member gives NaN or inf.

The generic form is elimination without pivoting, with the matrix entries on the leading axes so
that each step is one vector operation over the whole stack. LAPACK takes over where it is faster.
"""

import contextlib

import numpy as np

from .arrays import Array, constant, eye, is_jax, is_numpy, namespace

_LARGEST_UNROLLED_ON_JAX = 8  # compile time grows with the number of steps


def _lapack_is_faster(matrices: Array) -> bool:
    size = matrices.shape[-1]
    if is_jax(matrices):
        return size > _LARGEST_UNROLLED_ON_JAX
    return is_numpy(matrices) and (size > 24 or matrices.size < (24 + 3 * size) * size**2)


def _entries_first(matrices: Array) -> Array:
    ndim = matrices.ndim
    moved = namespace(matrices).permute_dims(matrices, (ndim - 2, ndim - 1, *range(ndim - 2)))
    return np.array(moved, order="C") if is_numpy(moved) else moved


def _entries_last(entries: Array) -> Array:
    return namespace(entries).permute_dims(entries, (*range(2, entries.ndim), 0, 1))


def _with_identity(matrices: Array) -> Array:
    xp = namespace(matrices)
    identity = xp.broadcast_to(eye(matrices.shape[-1], matrices), matrices.shape)
    return xp.concat([matrices, identity], axis=-1)


def _gauss_jordan(augmented: Array) -> tuple[Array, Array]:
    """Reduce ``[A | B]`` to the solution of ``A X = B`` and the log-determinant of A."""
    xp = namespace(augmented)
    rest = _entries_first(augmented)
    pivots = []
    for _ in range(rest.shape[0]):
        pivots.append(rest[0, 0, ...])
        row = rest[:1, 1:, ...] / pivots[-1]
        rest = xp.concat([rest[1:, 1:, ...] - rest[1:, :1, ...] * row, row])
    return _entries_last(rest), xp.sum(xp.log(xp.stack(pivots)), axis=0)


def solve(matrices: Array, vectors: Array) -> Array:
    """The solution of each system ``(..., k, k)`` for its vector ``(..., k)``."""
    xp = namespace(matrices)
    if matrices.shape[-1] == 0:
        return vectors
    if _lapack_is_faster(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            return xp.linalg.solve(matrices, vectors[..., None])[..., 0]
    if is_numpy(matrices):
        return _solve_in_place(matrices, vectors)
    return _gauss_jordan(xp.concat([matrices, vectors[..., None]], axis=-1))[0][..., 0]


def _solve_in_place(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    a, b = _entries_first(matrices), _entries_first(vectors[..., None])[:, 0]
    size = a.shape[0]
    for j in range(size - 1):
        factors = a[j + 1 :, j] / a[j, j]
        a[j + 1 :, j + 1 :] -= factors[:, None] * a[j, j + 1 :]
        b[j + 1 :] -= factors * b[j]
    for j in reversed(range(size)):
        b[j] /= a[j, j]
        b[:j] -= a[:j, j] * b[j]
    return _entries_last(b[:, None])[..., 0]


def invert(matrices: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant, which is NaN for a negative determinant."""
    xp = namespace(matrices)
    if _lapack_is_faster(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            sign, logdet = xp.linalg.slogdet(matrices)
            return xp.linalg.inv(matrices), logdet + xp.log(sign)
    if is_numpy(matrices):
        return _sweep_in_place(matrices)
    return _gauss_jordan(_with_identity(matrices))


def _sweep_in_place(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a = _entries_first(matrices)
    pivots, update = np.empty(a.shape[1:], a.dtype), np.empty_like(a)
    for j in range(a.shape[0]):
        pivots[j] = a[j, j]
        column = a[:, j].copy()
        a[:, j] = 0
        a[j, j] = 1
        row = a[j] / pivots[j]
        a -= np.multiply(column[:, None], row, out=update)
        a[j] = row
    return _entries_last(a), np.log(pivots).sum(axis=0)


def inverse_cholesky(matrices: Array) -> Array:
    """The lower triangular W with ``W A W' = I``; it has NaN if A is not positive definite."""
    xp = namespace(matrices)
    size = matrices.shape[-1]
    if _lapack_is_faster(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            # Pivoting never reorders an upper triangle, so the zeros stay exact.
            return xp.linalg.inv(xp.linalg.cholesky(matrices).mT).mT
    rest = _entries_first(_with_identity(matrices))
    rows = []
    for j in range(size):
        row = rest[0, 1:, ...] / xp.sqrt(rest[0, 0, ...])
        rows.append(row[size - j - 1 :, ...])
        rest = rest[1:, 1:, ...] - row[: size - j - 1, None, ...] * row
    return _entries_last(xp.stack(rows))


def null_vectors(rows: Array) -> Array:
    """A vector orthogonal to all rows of each wide matrix, even if they are dependent."""
    xp = namespace(rows)
    n_rows, size = rows.shape[-2:]
    eps = float(xp.finfo(rows.dtype).eps)
    generic = constant(np.sin(np.arange(1, size + 1) ** 2), rows)
    if size > (_LARGEST_UNROLLED_ON_JAX if is_jax(rows) else 24):
        rows = rows / xp.sqrt(xp.sum(rows * rows, axis=-1, keepdims=True))
        gram = rows @ rows.mT + 64 * eps * eye(n_rows, rows)
        vectors = xp.broadcast_to(generic, (*rows.shape[:-2], size))
        for _ in range(2):  # the second pass removes what the ridge left
            loadings = solve(gram, (rows @ vectors[..., None])[..., 0])
            vectors = vectors - (loadings[..., None, :] @ rows)[..., 0, :]
        return vectors
    # Gram-Schmidt, with the generic vector as the last row.
    rest = _entries_first(rows)
    least = eps * xp.sum(rest * rest, axis=1)
    generic = xp.reshape(generic, (1, size, *(1,) * (rest.ndim - 2)))
    rest = xp.concat([rest, xp.broadcast_to(generic, (1, *rest.shape[1:]))])
    for j in range(n_rows):
        overlaps = xp.sum(rest * rest[0, ...], axis=1, keepdims=True)
        length2 = xp.where(overlaps[0, ...] > least[j, ...], overlaps[0, ...], xp.inf)
        rest = rest[1:, ...] - (overlaps[1:, ...] / length2) * rest[0, ...]
    return _entries_last(rest)[..., 0, :]


def eigenvectors(matrices: Array) -> Array:
    """Eigenvectors of symmetric matrices, as rows, from the smallest eigenvalue to the largest."""
    xp = namespace(matrices)
    return xp.linalg.eigh(xp.where(xp.isfinite(matrices), matrices, 0.0))[1].mT
