"""The batched solvers of the libraries that launch each operation by itself.

One call takes the place of an elimination's five launches for each column. None waits for the
device. A library may raise `LinAlgError` for one bad member, and elimination then takes over.
"""

import sys

from .arrays import Array, eye, is_cupy, is_torch, namespace, row_dot

_LARGEST_BATCHED_IN_CUPY = 256  # it solves larger systems one by one
_CHOLESKY_ROUNDING = 8  # epsilons for each column, in a diagonal entry of L L'


def is_batched(matrices: Array) -> bool:
    if is_torch(matrices):
        return matrices.device.type != "mps"  # which has only some of them
    return not is_cupy(matrices) or matrices.shape[-1] <= _LARGEST_BATCHED_IN_CUPY


def solve(matrices: Array, sides: Array) -> Array:
    """`sides` is ``(..., k, m)``, with the stack of `matrices`."""
    if is_torch(matrices):  # its plain solvers wait for the device, to raise
        return sys.modules["torch"].linalg.solve_ex(matrices, sides)[0]
    return namespace(matrices).linalg.solve(matrices, sides)


def inverse(matrices: Array) -> Array:
    if is_torch(matrices):
        return sys.modules["torch"].linalg.inv_ex(matrices)[0]
    return namespace(matrices).linalg.inv(matrices)


def inverse_cholesky(matrices: Array) -> Array:
    xp, size = namespace(matrices), matrices.shape[-1]
    identity = eye(size, matrices)
    if is_torch(matrices):
        linalg = sys.modules["torch"].linalg
        factor, failure = linalg.cholesky_ex(matrices)
        whitener = linalg.solve_triangular(factor, identity, upper=False)
        return xp.where((failure == 0)[..., None, None], whitener, xp.nan)
    factor = xp.linalg.cholesky(matrices)
    # Pivoting never reorders an upper triangle, so the zeros stay exact.
    whitener = solve(factor.mT, xp.broadcast_to(identity, factor.shape)).mT
    if not is_cupy(matrices):
        return whitener
    # CuPy does not say which factorisations stopped short, but their rows have other lengths.
    variances = xp.linalg.diagonal(matrices)
    rounding = _CHOLESKY_ROUNDING * size * float(xp.finfo(factor.dtype).eps)
    is_root = xp.abs(row_dot(factor, factor) - variances) < rounding * variances
    is_root = is_root & (xp.linalg.diagonal(factor) > 0)
    return xp.where(xp.all(is_root, axis=-1)[..., None, None], whitener, xp.nan)
