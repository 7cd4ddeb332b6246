"""An orthonormal basis of the weighted design, and inverses that tolerate a null space.

In this basis ``X' W X`` is the identity, so neither units, collinearity nor huge rows of weight 0
cost precision. Designs are stored as columns, ``(members, k, n)``.
"""

from typing import NamedTuple

from .._backend import Array, eye, full, inverse_cholesky, invert, namespace, row_dot
from .._core.models import diagonal, epsilon

# A combination of coefficients is undetermined if this share of it lies in a null space.
_UNDETERMINED_SHARE = 0.01


class Basis(NamedTuple):
    """The change of coordinates ``z = transform @ ((x - centre) / spread)`` for a design's row."""

    centre: Array
    spread: Array
    transform: Array

    def express(self, rows: Array) -> tuple[Array, Array]:
        """Rows ``(..., m, k)`` of the design in this basis, as ``z = direction * size``.

        The two factors are kept apart so that neither overflows for a row at 1e300.
        """
        standard = (rows - rows[..., :1] * self.centre[..., None, :]) / self.spread[..., None, :]
        size = largest(standard)
        return (standard / size[..., None]) @ self.transform.mT, size

    def coefficients(self) -> tuple[Array, Array]:
        """What `express` gives for the combinations that are single coefficients."""
        return self.express(eye(self.spread.shape[-1], self.spread))


def design_of(X: Array, fit_intercept: bool) -> Array:
    """X, after a column of ones if there is an intercept."""
    if not fit_intercept:
        return X
    return namespace(X).concat([full((*X.shape[:-1], 1), 1.0, X), X], axis=-1)


def largest(x: Array) -> Array:
    """``max|x|`` along the last axis, or 1 if that is 0: a unit in which no square overflows."""
    xp = namespace(x)
    size = xp.max(xp.abs(x), axis=-1)
    return xp.where(size > 0, size, 1.0)


def orthonormal(
    X: Array, fit_intercept: bool, row_sizes: Array, freq_weights: Array | None = None
) -> tuple[Basis, Array]:
    """The QR factorisation of ``diag(row_sizes) @ design``: the basis, and Q as columns.

    The transform is lower triangular, so with an intercept the first coordinate is the constant. If
    the design is rank deficient, Q has a column near 0, not one of magnified rounding error.
    """
    xp = namespace(X)
    if freq_weights is not None:  # the columns are for one copy of each row
        roots = xp.sqrt(freq_weights)
        basis, columns = orthonormal(X, fit_intercept, row_sizes * roots)
        return basis, per_size(columns, roots[:, None, :])
    row_sizes = row_sizes[:, None, :]
    columns = xp.where(row_sizes > 0, design_of(X, fit_intercept).mT, 0.0)
    size = columns.shape[1]
    identity = eye(size, X)
    centre = xp.zeros_like(columns[..., 0])
    if fit_intercept:
        share = row_sizes / row_dot(row_sizes, row_sizes)[..., None]
        centre = row_dot(columns * row_sizes, share) * (1 - identity[0, :])
    columns = (columns - centre[..., None]) * row_sizes
    spread = largest(columns)
    columns = columns / spread[..., None]

    # Two passes of shifted Cholesky QR, with a tiny ridge that keeps a null space at 0.
    ridge_size = 30 * epsilon(X) / _negligible(X) ** 0.5
    ridge = identity * ridge_size * xp.sqrt(row_dot(columns, columns) + 1)[:, None, :]
    transform = identity
    for _ in range(2):
        moments = columns @ columns.mT + ridge @ ridge.mT
        shift = 16 * (size + 4) * epsilon(X) * diagonal(moments)
        change = inverse_cholesky(moments + identity * shift[..., None])
        columns, ridge, transform = change @ columns, change @ ridge, change @ transform
    return Basis(centre, spread, transform), columns


def per_size(x: Array, row_sizes: Array) -> Array:
    """``x / row_sizes``, and 0 where the size is not positive."""
    return namespace(x).where(row_sizes > 0, x / row_sizes, 0.0)


def moments_of(columns: Array, weights: Array) -> Array:
    """``sum(w_i x_i x_i')``."""
    return (columns * weights[:, None, :]) @ columns.mT


def fitted_variances(columns: Array, matrix: Array) -> Array:
    """``x_i' A x_i`` for each row. For ``A = inv(X'X)`` these are the leverages."""
    return namespace(columns).sum(columns * (matrix @ columns), axis=1)


def null_space(matrix: Array) -> Array:
    """The projector on the null space of a symmetric matrix A whose entries are of order 1.

    ``(e inv(A + e I))^4``, for a small e, has eigenvalues near 1 on that space and near 0
    elsewhere. This needs no eigendecomposition, which is slow for stacks.
    """
    ridge = _negligible(matrix)
    near = ridge * invert(matrix + ridge * eye(matrix.shape[-1], matrix))[0]
    near = near @ near
    near = near @ near
    # McWeeny's purification, P -> 3 P^2 - 2 P^3, takes the eigenvalues to 0 or 1.
    for _ in range(2):
        square = near @ near
        near = 3 * square - 2 * square @ near
    return near


def pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """The Moore-Penrose inverse of such a matrix, and the projector on its null space."""
    null = null_space(matrix)
    rest = eye(matrix.shape[-1], matrix) - null
    return rest @ invert(matrix + null)[0] @ rest, null


def lies_in(null: Array, directions: Array) -> Array:
    """Which of the `directions` ``(..., m, k)`` have a part in the null space."""
    inside = row_dot(directions @ null, directions)
    return inside > _UNDETERMINED_SHARE * row_dot(directions, directions)


def without_null(null: Array, projector: Array) -> Array:
    """The projector on the part of a projector's range that does not lie in the null space."""
    inside = projector @ null @ projector * (_negligible(null) / _UNDETERMINED_SHARE)
    return projector @ null_space(inside) @ projector


def _negligible(like: Array) -> float:
    """The eigenvalue below which a matrix of order 1 counts as singular."""
    return 1e-6 if like.dtype == namespace(like).float64 else 1e-4
