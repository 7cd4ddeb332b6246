"""New rows' distances from a scatter of any width, and their law.

With many columns, the law of a distance depends on the unknown covariance. So it is estimated from
the clean rows themselves, each measured from the others, as a new row is.
"""

from .._backend import Array, clamp, diagonal, eye, inverse_cholesky, map_members, namespace
from .._core.bulk import Bulk
from .._core.replicates import leaders, one_for_each_sample
from .._core.rows import Rows
from .._record.record import ScatterRecord
from .new_rows import Rule

_WIDE_RHO, _TALL_RHO = 0.1, 1e-6  # the diagonal's least weight, with n <= 2 p and with more rows
_LEAST_REST = 1e-6  # of 1 less a row's leverage
_LEAST_VARIANCE = 0.01  # of the fit's own, for a column in which the clean rows tie


def wide_rule(fit: ScatterRecord, clean: Array, regularization: Array) -> Rule:
    """The mean of the `clean` rows, the whitener of ``(1 - rho) S + rho diag(S)``, and a `Bulk`."""
    xp, data = namespace(clean), fit.data
    members = (
        data.flat(data.X, 2),
        data.flat(xp.where(clean, fit.copies, 0.0), 1),
        data.flat(fit.location, 1),
        data.flat(diagonal(fit.covariance), 1),
        data.flat(regularization),
    )
    bytes_each = 48 * data.n_columns * (data.n_columns + data.n_rows)
    rule = map_members(_rule, members, None, bytes_each=bytes_each)
    return {name: data.stacked(x) for name, x in rule.items()}


def _rule(members: tuple[Array, ...], _: None) -> Rule:
    X, copies, location, own_variances, rho = members
    xp, dim = namespace(X), X.shape[-1]
    units = xp.sqrt(xp.where(own_variances > 0, own_variances, 1.0))[:, None, :]
    z = xp.where(copies[..., None] > 0, (X - location[:, None, :]) / units, 0.0)
    rows = Rows(copies > 0, copies, xp.count_nonzero(copies, axis=-1))
    rows = one_for_each_sample(rows, leaders(z.mT, rows, dim), dim)
    clean, weights = rows.kept(copies > 0, False), rows.counted(xp.ones_like(copies))[..., None]
    count = xp.sum(weights, axis=1, keepdims=True)
    rho = rho[:, None, None]
    rho = xp.where(count > 2 * dim, clamp(rho, _TALL_RHO), clamp(rho, _WIDE_RHO))
    mean = xp.sum(weights * z, axis=1, keepdims=True) / count
    z = xp.where(clean[..., None], z - mean, 0.0)
    covariance = (weights * z).mT @ z / (count - 1)
    variances = clamp(diagonal(covariance), _LEAST_VARIANCE)[:, None, :]
    whitener = inverse_cholesky((1 - rho) * covariance + rho * variances * eye(dim, X))

    # Sherman and Morrison's formula takes a row out of the mean and of S.
    scores, stretch = z @ whitener.mT, count / (count - 1)
    squares = xp.sum(scores * scores, axis=-1, keepdims=True)
    rest = clamp(1 - (1 - rho) * stretch * squares / (count - 1), _LEAST_REST)
    # Taking it out of diag(S) adds rho (S^-1 z)_j^2 v_j (v_j / v_j(-i) - 1), to first order.
    without = clamp(
        (variances * (count - 1) - stretch * z * z) / clamp(count - 2, 1.0), _LEAST_VARIANCE
    )
    slopes = scores @ whitener * (stretch / rest)
    more = rho * slopes * slopes * variances * (variances / without - 1)
    squares = stretch**2 * squares / rest + xp.sum(more, axis=-1, keepdims=True)
    bulk = Bulk.of(xp.sqrt(clamp(squares[..., 0], 0.0)), rows, dim)
    return {
        "mean": location + (mean * units)[:, 0, :],
        "whitener": whitener / units,
        "bulk": xp.stack(bulk, axis=-1),
    }
