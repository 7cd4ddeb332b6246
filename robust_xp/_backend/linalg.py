"""Stacks of small symmetric or triangular systems. None raises: a bad member gives NaN or inf.

The generic form is elimination without pivoting, with the matrix entries on the leading axes so
that each step is one vector operation over the whole stack. The library's own solvers take over
where they are faster, or save launches.
"""

import contextlib

import numpy as np

from . import solvers
from .arrays import Array, arange, constant, eye, is_jax, is_numpy, is_torch, namespace
from .fusion import Fusable
from .loops import for_each_index


def _lapack_is_faster(matrices: Array) -> bool:
    size = matrices.shape[-1]
    if is_jax(matrices):
        return size > 12
    return is_numpy(matrices) and (size > 24 or matrices.size < (24 + 3 * size) * size**2)


def _saves_launches(matrices: Array) -> bool:
    if is_numpy(matrices) or is_jax(matrices) or not solvers.is_batched(matrices):
        return False
    if is_torch(matrices) and matrices.device.type == "cpu":
        return matrices.shape[-1] > 6 or matrices.numel() < 2**16
    return True


def _entries_first(matrices: Array) -> Array:
    ndim = matrices.ndim
    moved = namespace(matrices).permute_dims(matrices, (ndim - 2, ndim - 1, *range(ndim - 2)))
    return np.array(moved, order="C") if is_numpy(moved) else moved


def _entries_last(entries: Array) -> Array:
    return namespace(entries).permute_dims(entries, (*range(2, entries.ndim), 0, 1))


def diagonal(matrices: Array) -> Array:
    if type(matrices) is np.ndarray:
        return matrices.diagonal(0, -2, -1)
    if not is_jax(matrices):
        return namespace(matrices).linalg.diagonal(matrices)
    size = matrices.shape[-1]
    flat = namespace(matrices).reshape(matrices, (*matrices.shape[:-2], size * size))
    return flat[..., :: size + 1]


def add_to_diagonal(matrices: Array, values: Array) -> Array:
    """`matrices` with `values` ``(..., k)`` added to their diagonals."""
    if type(matrices) is np.ndarray and matrices.size > 512:
        # The copy keeps the order in memory, which a sum with an identity would not.
        matrices = matrices.copy("K")
        np.einsum("...ii->...i", matrices)[...] += values
        return matrices
    return matrices + values[..., None] * eye(matrices.shape[-1], matrices)


def _with_identity(matrices: Array) -> Array:
    xp = namespace(matrices)
    identity = xp.broadcast_to(eye(matrices.shape[-1], matrices), matrices.shape)
    return xp.concat([matrices, identity], axis=-1)


def _row_numbers(entries: Array) -> Array:
    return namespace(entries).reshape(
        arange(entries.shape[0], entries), (-1, *(1,) * (entries.ndim - 1))
    )


def _gauss_jordan(augmented: Array) -> tuple[Array, Array]:
    """Reduce ``[A | B]`` to the solution of ``A X = B`` and the log-determinant of A."""
    xp = namespace(augmented)
    start = _entries_first(augmented)
    size, rows = start.shape[0], _row_numbers(start)

    def eliminate(j: Array, a: Array) -> Array:
        multiples = a[:, j, ...] / a[j, j, ...]
        return xp.where(rows == j, a, a - multiples[:, None, ...] * a[j, ...])

    reduced = for_each_index(eliminate, start, size)
    pivots = xp.reshape(reduced, (-1, *start.shape[2:]))[:: start.shape[1] + 1, ...]
    solution = reduced[:, size:, ...] / pivots[:, None, ...]
    return _entries_last(solution), xp.sum(xp.log(pivots), axis=0)


@Fusable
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
    if _saves_launches(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            return solvers.solve(matrices, vectors[..., None])[..., 0]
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
    if _saves_launches(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            sign, logdet = xp.linalg.slogdet(matrices)
            return solvers.inverse(matrices), logdet + xp.log(sign)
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


@Fusable
def inverse_cholesky(matrices: Array) -> Array:
    """The lower triangular W with ``W A W' = I``; it has NaN if A is not positive definite."""
    xp = namespace(matrices)
    size = matrices.shape[-1]
    if _lapack_is_faster(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            # Pivoting never reorders an upper triangle, so the zeros stay exact.
            return xp.linalg.inv(xp.linalg.cholesky(matrices).mT).mT
    if is_numpy(matrices):
        return _inverse_cholesky_in_place(matrices)
    if _saves_launches(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            return solvers.inverse_cholesky(matrices)
    start = _entries_first(_with_identity(matrices))
    rows = _row_numbers(start)

    def eliminate(j: Array, a: Array) -> Array:
        multiples = a[:, j, ...] / a[j, j, ...]
        return xp.where(rows <= j, a, a - multiples[:, None, ...] * a[j, ...])

    reduced = for_each_index(eliminate, start, size)
    pivots = xp.reshape(reduced, (-1, *start.shape[2:]))[:: 2 * size + 1, ...]
    return _entries_last(reduced[:, size:, ...] / xp.sqrt(pivots)[:, None, ...])


def _inverse_cholesky_in_place(matrices: np.ndarray) -> np.ndarray:
    """The part of the inverse that is done takes the place of the columns that are eliminated."""
    a = _entries_first(matrices)
    for j in range(a.shape[0]):
        root = np.sqrt(a[j, j])
        a[j, j] = 1
        a[j] /= root
        a[j + 1 :, j] = 0
        a[j + 1 :] -= a[j, j + 1 :, None] * a[j]
        a[j, j + 1 :] = 0
    return _entries_last(a)


def generic_vector(like: Array) -> Array:
    """A fixed vector that no structure in the data is likely to be orthogonal to."""
    return constant(np.sin(np.arange(1, like.shape[-1] + 1) ** 2), like)


def null_vectors(rows: Array) -> Array:
    """A vector orthogonal to all rows of each wide matrix, even if they are dependent."""
    xp = namespace(rows)
    n_rows, size = rows.shape[-2:]
    eps = float(xp.finfo(rows.dtype).eps)
    generic = generic_vector(rows)
    if size > (12 if is_jax(rows) else 24):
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

    def project_out(j: Array, rest: Array) -> Array:
        overlaps = xp.sum(rest * rest[j, ...], axis=1, keepdims=True)
        length2 = xp.where(overlaps[j, ...] > least[j, ...], overlaps[j, ...], xp.inf)
        return rest - (overlaps / length2) * rest[j, ...]

    if not is_numpy(rest):
        return _entries_last(for_each_index(project_out, rest, n_rows))[..., -1, :]
    for j in range(n_rows):
        row, later = rest[j], rest[j + 1 :]
        overlaps = np.einsum("ij...,j...->i...", rest[j:], row)
        later -= (overlaps[1:] / np.where(overlaps[0] > least[j], overlaps[0], np.inf))[
            :, None
        ] * row
    return _entries_last(rest)[..., -1, :]


def eigenvectors(matrices: Array) -> Array:
    """Eigenvectors of symmetric matrices, as rows, from the smallest eigenvalue to the largest."""
    xp = namespace(matrices)
    vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrices), matrices, 0.0))[1].mT
    # Libraries differ in the signs they give.
    return xp.where(vectors @ generic_vector(vectors)[:, None] < 0, -vectors, vectors)
