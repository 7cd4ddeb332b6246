"""The Stahel-Donoho estimator: a mean and covariance weighted by outlyingness."""

import math
from numbers import Real

from numpy.typing import ArrayLike

from ..._backend import Array, namespace
from ..._calibration import Calibration
from ..._checks.scatter import ABSORBED_CLUSTER
from ..._core.driver import blanked, solve_stack
from ..._core.standardize import Standardized
from ..._data import check_choice, scatter_data
from ..._losses.chi import chi2_quantile
from ..._projection.outlyingness import projection_options, row_outlyingness
from ..._projection.univariate import ModifiedMad
from ..._projection.weights import WEIGHTS
from ..._record.estimator import Estimator
from ..._record.record import Details, ScatterRecord
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.types import Directions, Input, NanPolicy, Seed, T, Univariate, Weight
from ..fitting import reported
from ._shared.solution import Solution, scatter_solution

# The weights only decay, so a large cluster keeps enough weight to shorten its own distances. Its
# outlyingness still shows it, and this margin keeps clean rows from showing too.
_OUTLYINGNESS_MARGIN = 1.25


@public_estimator
def stahel_donoho(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    weight: Weight = "huber",
    q: float = 2,
    c: float | None = None,
    directions: Directions = "auto",
    n_directions: int | None = None,
    univariate: Univariate = "mad",
    consistency: bool = True,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The Stahel-Donoho estimator of location and scatter.

    It is the mean and covariance with weights ``w(r / c)``, where r is a row's `outlyingness`.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    weight : {"huber", "rational", "soft", "hard"}
        ``min(1, u^-q)``, ``1 / (1 + u^q)``, ``max(1 - u^q, 0)``, or 1 up to ``u = 1`` and then 0.
    q : float
        The first two weights need at least 2 to keep far rows from inflating the covariance.
    c : float, optional
        By default the root of the 95% quantile of chi-square with p degrees of freedom.
    directions : str or (K, p) array
        ``"subsample"``: normals of the hyperplanes through random sets of p rows, as in the paper.
        ``"auto"``: those, and directions towards clusters of outliers where they miss one.
        ``"all"``: every set of p rows. ``"blocks"``: every such set within each block of 2p rows,
        which guarantees the breakdown point. ``"grid"`` (evenly spaced, for p = 2) and ``"sphere"``
        (uniformly random) apply to the robustly standardised and decorrelated data.
    n_directions : int, optional
        1,000 by default, and 200 on a grid. See `n_subsamples_needed`.
    univariate : {"mad", "student"}
        The location and scale of a projection: the median and a MAD modified for p, or Student's
        maximum likelihood. Both are consistent at the normal.
    consistency : bool
        Scale the covariance so that the median squared distance is that of chi-square. False gives
        the weighted covariance as it is.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit

    See Also
    --------
    outlyingness : The measure behind its weights.
    s_covariance, mcd : Scatters that minimise a determinant.

    References
    ----------
    Maronna, R. A. and Yohai, V. J. (1995). The behavior of the Stahel-Donoho robust multivariate
    estimator. *Journal of the American Statistical Association* 90, 330-341.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.stahel_donoho(rx.datasets.bushfire().X)
    >>> sorted(fit.distances.argsort()[-2:].tolist())
    [7, 8]
    """
    check_choice("weight", weight, WEIGHTS)
    data = scatter_data(X, nan_policy, freq_weights=freq_weights, borrow=True)
    c = math.sqrt(chi2_quantile(0.95, data.n_columns)) if c is None else _positive("c", c)
    statistic, options = projection_options(data, directions, n_directions, univariate, rng)
    options.update(weight=weight, q=_positive("q", q), consistency=bool(consistency))
    inputs = statistic, data.each(c)
    solution, outlyingness = solve_stack(_solve, data, inputs, may_pad=True, **options)
    details = Details(breakdown=0.5, c=c, own={"outlyingness": outlyingness})
    return reported(data, solution, STAHEL_DONOHO.method(), details, breakdown=0.5)


def _positive(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _solve(
    standardized: Standardized,
    inputs: tuple[ModifiedMad, Array],
    plan: object,
    *,
    scheme: str,
    weight: str,
    q: float,
    consistency: bool,
) -> tuple[Solution, Array]:
    statistic, c = inputs
    xp, model = namespace(c), standardized.model
    dim = standardized.sample.X.shape[-1]
    outlyingness = row_outlyingness(standardized, statistic, plan, scheme)
    weights = standardized.kept(WEIGHTS[weight](outlyingness / c[:, None], q))[:, None, :]
    enough = standardized.rows.weight_of(weights != 0) > dim
    params = xp.where(enough[..., None, None], model.fit(weights), xp.nan)

    factor = xp.ones_like(c[:, None])
    if consistency:
        shape = model.shape(params)
        middle = standardized.rows.median(model.squares(params)) / shape.volume
        factor = xp.where(xp.any(shape.flat, axis=-1), 1.0, middle / float(chi2_quantile(0.5, dim)))
    solution = scatter_solution(standardized, model, params, factor=factor, weights=weights)
    return solution, blanked(
        solution.usable, standardized.kept(outlyingness / standardized.shrinkage, xp.nan)
    )


def _remoteness(fit: ScatterRecord) -> Array:
    outlyingness = fit.own("outlyingness") / _OUTLYINGNESS_MARGIN
    return namespace(outlyingness).maximum(fit.distances, outlyingness)


STAHEL_DONOHO = Estimator(
    "stahel_donoho",
    "Stahel-Donoho",
    stahel_donoho,
    calibration=Calibration("stahel_donoho"),
    remoteness=_remoteness,
    checks=(ABSORBED_CLUSTER,),
)
