"""The law of a new row's distance from the components of wide data, by cross-validation.

If the last component and the next axis have like variances, the fit picks whichever looks wider in
its sample. New rows then lie much further off than deleting one row at a time suggests.
"""

from .._backend import (
    Array,
    arange,
    clamp,
    map_members,
    namespace,
    row_dot,
    row_sum,
    squared_lengths,
)
from .._backend.decompositions import qr
from .._core.bulk import Bulk
from .._core.replicates import leaders, one_for_each_sample
from .._core.rows import Rows
from .._record.record import FitRecord

_N_FOLDS = 8  # with fewer, the components of the other folds are much worse than the fit's
_TINY = 1e-12  # keeps a moment off 0, in units of the rows' largest deviation


def held_out_law(fit: FitRecord, clean: Array, centre: Array, k: int) -> Array:
    """The fields of a `Bulk` for the `clean` rows' distances from `k` axes of the other folds."""
    data, copies = fit.data, namespace(clean).where(clean, fit.copies, 0.0)
    members = data.flat(data.X, 2), data.flat(copies, 1), data.flat(centre, 1)
    bytes_each = 64 * _N_FOLDS * data.n_rows * data.n_columns
    return data.stacked(map_members(_law, members, None, bytes_each=bytes_each, k=k))


def _law(members: tuple[Array, Array, Array], _: None, *, k: int) -> Array:
    X, copies, centre = members
    xp, (_, n_rows, dim) = namespace(X), X.shape
    y = xp.where(copies[..., None] > 0, X - centre[:, None, :], 0.0).mT
    unit = clamp(xp.max(xp.abs(y), axis=(1, 2)), float(xp.finfo(X.dtype).smallest_normal))
    y = y / unit[:, None, None]
    y = qr(y)[1] if dim > n_rows else y
    rows = Rows(copies > 0, copies, xp.count_nonzero(copies, axis=-1))
    weights = one_for_each_sample(rows, leaders(y, rows, dim), dim).counted(xp.ones_like(copies))

    places = xp.cumulative_sum(xp.astype(weights > 0, xp.int32), axis=-1) % _N_FOLDS
    is_held = (places[:, None, :] == xp.astype(arange(_N_FOLDS, y), xp.int32)[:, None])[
        :, :, None, :
    ]
    others = xp.where(is_held, 0.0, weights[:, None, None, :])
    means = row_sum(others * y[:, None, ...]) / clamp(row_sum(others), 1.0)
    deviations = y[:, None, ...] - means[..., None]
    axes = xp.linalg.eigh((others * deviations) @ deviations.mT)[1][..., -k:]
    residuals = xp.sum(xp.where(is_held, deviations - axes @ (axes.mT @ deviations), 0.0), axis=1)
    bulk = _shifted_chi_square(residuals, weights)
    stretch = unit ** (2 / 3)
    fields = stretch * bulk.centre, stretch * bulk.spread, bulk.df, unit * bulk.base
    return xp.stack(fields, axis=-1)


def _shifted_chi_square(residuals: Array, weights: Array) -> Bulk:
    """Pearson's ``|r|^2 ~ base^2 + g chi2(nu)``, for normal `residuals` r of covariance S.

    With ``t_j = trace(S^j)``, ``g = t_3 / t_2`` and ``nu = t_2^3 / t_3^2``. The traces come
    from products of distinct rows, which makes them unbiased.
    """
    xp, n = namespace(residuals), clamp(row_sum(weights), 3.0)
    own = weights * squared_lengths(residuals)
    sums = (residuals * weights[:, None, :]) @ residuals.mT
    forms = weights * xp.sum(residuals * (sums @ residuals), axis=1)
    first = clamp(row_sum(own) / n, _TINY)
    pairs = row_sum(forms - own**2) / (n * (n - 1))
    second = clamp(pairs / first**2, _TINY**0.5, 1.0)
    triples = xp.sum((sums @ sums) * sums, axis=(1, 2)) - row_dot(own, 3 * forms - 2 * own**2)
    third = triples / (n * (n - 1) * (n - 2)) / first**3
    third = xp.minimum(xp.maximum(third, second**2), second**1.5)  # as for any covariance
    varying, nu = first * second**2 / third, second * (second / third) ** 2
    root, variance = varying ** (1 / 3), 2 / (9 * nu)
    spread = root * xp.sqrt(variance * (1 + 1 / n))
    return Bulk(root * (1 - variance), spread, n - 1, xp.sqrt(clamp(first - varying, 0.0)))
