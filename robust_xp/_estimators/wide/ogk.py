"""The orthogonalised Gnanadesikan-Kettenring estimator."""

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, eigenvectors, eye, full, namespace, select, tree_map
from ..._core.driver import solve_stack
from ..._core.models import ScatterModel
from ..._core.scales import tau_location_scale
from ..._core.standardize import Standardized
from ..._data import scatter_data
from ..._data.options import Width
from ..._losses.chi import chi2_quantile
from ..._record.estimator import Estimator
from ..._record.record import Details, ScatterRecord
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.types import Input, NanPolicy, T
from ...tuning import trimming_consistency_factor
from ..fitting import reported
from ..scatter._shared.pairwise import pairwise_correlations
from ..scatter._shared.reweighted import reweighted_solution
from ..scatter._shared.solution import Solution, scatter_solution
from ._shared.moments import first_marked, largest_value, moments_of
from ._shared.regularized import (
    LEAST_RHO,
    Blend,
    flagging_distances,
    least_regularization,
    within_span,
)

WIDTH = Width(most_columns=1000, most_of_both=1000)  # each pair of columns costs four scales
_N_ROTATIONS = 2  # Maronna and Zamar found no gain from more
_KEEP_LEVEL = 0.9  # theirs too: the raw fit is biased enough that a higher one admits outliers
_NOISE = 64  # epsilons: a smaller scale, in units of the last step's, is rounding error
_NORMAL_MAD = 0.6745  # in standard deviations


@public_estimator
def ogk(
    X: Input[T],
    *,
    reweight: bool = True,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
) -> ScatterFit[T]:
    """The orthogonalised Gnanadesikan-Kettenring estimator: quick, and with no search.

    Two scaled columns have the covariance ``(s(x + y)^2 - s(x - y)^2) / 4``, where s is the
    `tau_scale`. The data is turned to the eigenvectors of that matrix, and the step is repeated.
    Robust variances along the last axes then give a positive definite matrix.

    It follows shifts and rescaling of the columns, but not rotations, and tight clusters of
    outliers bias it more than they do `covariance`. Its time grows as ``n p^2``.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        At least 3 rows, and at most 1,000 columns. There may be more columns than rows.
    reweight : bool
        Finish with the mean and covariance of the rows with
        ``d^2 <= median(d^2) chi2(0.9) / chi2(0.5)``, made consistent at the normal. With
        ``n <= 2 p`` those may be too few for a covariance, so the raw fit stands. That is the
        matrix of R's ``covOGK`` with ``scaleTau2``.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.

    Returns
    -------
    ScatterFit
        Its `weights` are 1 for those rows and otherwise 0. `outliers` judges rows as for `mrcd`,
        starting from the half that is nearest to the raw fit.

    See Also
    --------
    mrcd : Well conditioned, however many columns there are.
    covariance : The recommended estimator when rows are plenty.

    References
    ----------
    Maronna, R. A. and Zamar, R. H. (2002). Robust estimates of location and dispersion for
    high-dimensional datasets. *Technometrics* 44, 307-317.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.ogk(rx.datasets.bushfire().X, reweight=False).location.round(1)
    array([112.2, 149.1, 225.7, 206.7, 270.9])
    """
    data = scatter_data(X, nan_policy, WIDTH, freq_weights=freq_weights)
    reweight = bool(reweight) and data.most_rows > 2 * data.n_columns
    bytes_each = 128 * data.n_columns * (data.n_columns + data.n_rows)
    phases, flagging = solve_stack(
        _solve, data, bytes_each=bytes_each, high_breakdown=True, reweight=reweight
    )
    raw, last, details = (
        phases[0],
        phases[-1],
        Details(breakdown=0.5, own={"normal_distances": flagging}),
    )
    if not reweight:
        return reported(data, raw, RAW_OGK.method(), details)
    initial = raw.as_fit(data, RAW_OGK.method(), details, None)
    return reported(data, last, OGK.method(), details, initial)


def _solve(
    standardized: Standardized, _: None, __: None, *, reweight: bool
) -> tuple[tuple[Solution, ...], Array]:
    """Each stage's solution, and the distances by which both flag rows."""
    xp, rows = namespace(standardized.centre), standardized.rows
    centre, spread = standardized.centre[:, 1:, None], standardized.spread[:, 1:, None]
    dim, bound = centre.shape[1], largest_value(centre)
    z = clamp((standardized.sample.X.mT - centre) / spread, -bound, bound)
    z = select(standardized.finite, rows.kept(z), full((), 0.0, z))
    raw = _raw_solution(standardized, z)
    middle = rows.median(raw.distances)[:, None]
    ratio = float(chi2_quantile(_KEEP_LEVEL, dim) / chi2_quantile(0.5, dim))
    kept = (raw.distances <= ratio**0.5 * middle) & (raw.distances < xp.inf)
    raw = raw._replace(weights=xp.where(kept, 1.0, 0 * raw.weights))

    y, half = within_span(z * _NORMAL_MAD, rows), raw.distances <= middle
    ones, is_tall = xp.ones_like(raw.objective), rows.total > 2 * dim
    rho = least_regularization(moments_of(y[:, None, ...], half[:, None, :], rows.weights), ones)[
        :, 0
    ]
    flagging = flagging_distances(
        y, rows, half, Blend(xp.where(is_tall, LEAST_RHO, rho), ones), dim
    )
    flagging = xp.where(xp.isfinite(raw.distances), flagging, raw.distances)
    if not reweight:
        return (raw,), flagging
    factor = ones * float(trimming_consistency_factor(_KEEP_LEVEL, dim=dim))
    final = reweighted_solution(standardized, standardized.model, kept, factor, ones > 0)
    final = tree_map(lambda new, old: select(is_tall & raw.usable, new, old), final, raw)
    return (raw, final), flagging


def _raw_solution(standardized: Standardized, z: Array) -> Solution:
    xp, rows, bound = namespace(z), standardized.rows, largest_value(z)
    n_members, dim, _ = z.shape
    least = _NOISE * float(xp.finfo(z.dtype).eps)

    def scale(x: Array) -> Array:
        return tau_location_scale(x, rows)[1]

    back = eye(dim, z)  # from the coordinates of `z` to the standardised columns
    for _ in range(_N_ROTATIONS):
        units = scale(z)
        is_flat = units <= least
        units = xp.where(is_flat, 1.0, units)
        z = clamp(z / units[..., None], -bound, bound)
        # A coordinate in which most rows tie is left as an axis, so that they still do.
        apart = is_flat[:, :, None] | is_flat[:, None, :]
        axes = eigenvectors(xp.where(apart, -dim * eye(dim, z), pairwise_correlations(z, scale)))
        z, back = axes @ z, (back * units[:, None, :]) @ axes.mT
    middle, units = tau_location_scale(z, rows)
    mean, root = back @ middle[..., None], back * units[:, None, :]

    one, size = full((n_members, 1, 1), 1.0, z), dim + 1
    factors = xp.concat(
        [xp.concat([one, 0 * mean.mT], axis=2), xp.concat([mean, root], axis=2)], axis=1
    )
    identity = xp.broadcast_to(eye(size, z), (n_members, size, size))
    model = ScatterModel(standardized.standard, identity, 0 * standardized.centre)
    return scatter_solution(
        _usable_if_wide(standardized),
        model.with_least_noise(),
        (factors @ factors.mT)[:, None, ...],
        factor=one[..., 0],
        weights=xp.ones_like(z[:, :1, :]),
    )


def _usable_if_wide(standardized: Standardized) -> Standardized:
    """Too few rows make any columns collinear, and then only a constant one is a fault."""
    xp, total = namespace(standardized.centre), standardized.rows.total
    is_wide, enough = total <= standardized.centre.shape[1], total > 2
    X = standardized.sample.X.mT
    constant = xp.all(standardized.kept(standardized.centre[:, 1:, None] == X, True), axis=-1)
    usable = standardized.finite & enough & ~xp.any(constant, axis=-1)
    return standardized._replace(
        usable=xp.where(is_wide, usable, standardized.usable),
        collinear=select(is_wide, first_marked(constant) & enough[:, None], standardized.collinear),
    )


def normal_distances(fit: ScatterRecord) -> Array:
    return fit.own("normal_distances")


OGK = Estimator("ogk", "reweighted OGK", ogk, remoteness=normal_distances, any_width=True)
RAW_OGK = Estimator(
    "ogk_raw", "raw OGK", short_title="OGK", remoteness=normal_distances, any_width=True
)
