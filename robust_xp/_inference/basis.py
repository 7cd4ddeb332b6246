"""Coordinates in which the rows that count are orthonormal, whatever the units and the outliers."""

from typing import NamedTuple

from .._backend import Array, eye, full, inverse_cholesky, invert, namespace, row_dot
from .._core.models import diagonal, epsilon

# A combination of coefficients is undetermined if this share of it lies in a null space.
_UNDETERMINED_SHARE = 0.01


class Basis(NamedTuple):
    """A row of the design, less `centre` and over `spread`, and then times `transform`."""

    centre: Array
    spread: Array
    transform: Array

    def express(self, rows: Array) -> tuple[Array, Array]:
        """Rows ``(..., m, k)`` of the design in this basis, each as a direction and a size.

        Apart, neither overflows when the row lies at 1e300.
        """
        standard = (rows - rows[..., :1] * self.centre[..., None, :]) / self.spread[..., None, :]
        size = largest(standard)
        return (standard / size[..., None]) @ self.transform.mT, size

    def coefficients(self) -> tuple[Array, Array]:
        """What `express` gives for the combinations that are single coefficients."""
        return self.express(eye(self.spread.shape[-1], self.spread))


def design_of(X: Array, fit_intercept: bool) -> Array:
    if not fit_intercept:
        return X
    return namespace(X).concat([full((*X.shape[:-1], 1), 1.0, X), X], axis=-1)


def largest(x: Array) -> Array:
    """The largest size along the last axis, or 1 if all are 0: a safe unit for sums of squares."""
    xp = namespace(x)
    size = xp.max(xp.abs(x), axis=-1)
    return xp.where(size > 0, size, 1.0)


def orthonormal(
    X: Array, fit_intercept: bool, row_sizes: Array, freq_weights: Array | None = None
) -> tuple[Basis, Array]:
    """The basis in which the design's rows, each times its size, have orthonormal columns.

    Also returns those columns, ``(members, k, n)``. A direction that the rows leave undetermined
    stays near zero in them, rather than be blown up from rounding error.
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

    # Two passes of shifted Cholesky QR, with one faint made-up row along each axis.
    faint = 30 * epsilon(X) / _negligible(X) ** 0.5
    made_up = identity * faint * xp.sqrt(row_dot(columns, columns) + 1)[:, None, :]
    transform = identity
    for _ in range(2):
        moments = columns @ columns.mT + made_up @ made_up.mT
        shift = 16 * (size + 4) * epsilon(X) * diagonal(moments)
        change = inverse_cholesky(moments + identity * shift[..., None])
        columns, made_up, transform = change @ columns, change @ made_up, change @ transform
    return Basis(centre, spread, transform), columns


def per_size(x: Array, row_sizes: Array) -> Array:
    return namespace(x).where(row_sizes > 0, x / row_sizes, 0.0)


def moments_of(columns: Array, weights: Array) -> Array:
    return (columns * weights[:, None, :]) @ columns.mT


def fitted_variances(columns: Array, matrix: Array) -> Array:
    """``x_i' A x_i`` for each row. With the inverse of ``X'X`` these are the leverages."""
    return namespace(columns).sum(columns * (matrix @ columns), axis=1)


def null_space(matrix: Array) -> Array:
    """The projector on the directions in which a symmetric matrix of unit size is negligible."""
    ridge = _negligible(matrix)
    near = ridge * invert(matrix + ridge * eye(matrix.shape[-1], matrix))[0]
    near = near @ near
    near = near @ near
    # Each of these steps takes eigenvalues near 0 or 1 much nearer.
    for _ in range(2):
        square = near @ near
        near = 3 * square - 2 * square @ near
    return near


def pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix of unit size outside its null space, and that space."""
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
    return 1e-6 if like.dtype == namespace(like).float64 else 1e-4
