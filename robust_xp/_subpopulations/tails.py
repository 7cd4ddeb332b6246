"""Tell a cluster from the long tail of skewed rows.

`best_split` tests against normal rows, so it also splits a tail off. Where that cut falls is
arbitrary, and a fit that followed it would depend on its random start.
"""

from .._backend import Array, clamp, namespace, row_dot, row_sum, squared_lengths
from .._core.models import ScatterModel
from .._losses.chi import chi2_quantile
from .growth import whitening
from .splits import Split

# Two windows of equal width, where the core is at 0 and the cluster at 1.
VALLEY, PEAK = (0.4, 0.7), (0.85, 1.15)
SURE_DIP = 2.75  # standard deviations, by which a falling density hardly ever seems to rise
SYMMETRY_LEVEL = 0.95  # at 0.8, one near cluster in seven is absorbed


def is_cluster(model: ScatterModel, split: Split, among: Array) -> Array:
    """Whether the density rises again at the smaller groups, or the rest is not skewed.

    With P rows at the peak and V in the valley, the first is ``P - V > SURE_DIP sqrt(P + V)``.
    """
    xp, dtype = namespace(among), model.columns.dtype
    sizes = xp.abs(split.positions)
    valley, peak = (
        row_sum(model.counted(xp.astype(among & (sizes > low) & (sizes < high), dtype)))
        for low, high in (VALLEY, PEAK)
    )
    has_dip = peak - valley > SURE_DIP * xp.sqrt(peak + valley)
    limit = float(chi2_quantile(SYMMETRY_LEVEL, model.residual_dim))
    return has_dip | (skewness_statistic(model, among & ~split.outside) < limit)


def skewness_statistic(model: ScatterModel, rows: Array) -> Array:
    """``n |mean(|z|^2 z)|^2 / (2 (p + 2))`` for the whitened `rows` z.

    It is Mori, Rohatgi and Szekely's skewness, which for normal rows is chi-square on p.
    """
    xp = namespace(rows)
    weights = xp.astype(rows, model.columns.dtype)[:, None, :]
    whitener, count = whitening(model, weights)
    scores = xp.where(rows[:, None, :], whitener[:, 0, ...] @ model.columns, 0.0)
    sums = row_dot(scores, model.counted(squared_lengths(scores)[:, None, :]))
    return row_dot(sums, sums) / (2 * (model.residual_dim + 2) * clamp(count[:, 0], 1.0))
