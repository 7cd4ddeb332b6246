"""The fast and robust bootstrap of Salibian-Barrera and Zamar (2002)."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from .._backend import (
    Array,
    clamp,
    constant,
    full,
    gather,
    is_traced,
    map_candidates,
    namespace,
    numerics,
    public,
    register_result,
    solve,
    sort,
    to_host,
    weighted_moments,
)
from .._core.models import epsilon
from .._data import check_count, check_share
from .._inference.basis import largest, lies_in, moments_of, per_size
from .._inference.equations import Equation, psi_terms
from .._inference.kinds import Kind, kind_of, members_for
from .._inference.linearise import linearise
from .._inference.members import FlatFit, refuse_exact, run, unless_exact
from .._record.estimator import titles_of
from .._record.record import RegressionRecord
from .._results.regression import RegressionFit
from .._util.pickles import Versioned
from .._util.types import A, Seed

_MOST_COUNTS = 2_000_000_000  # rows times resamples, at one byte each
_MOST_REPLICATES = 500_000_000  # members times resamples times coefficients
_COUNTS_AT_ONCE = 2**22


@public
@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Versioned, Generic[A]):
    """The result of `bootstrap`.

    Attributes
    ----------
    params : (..., k)
        Those of the fit.
    stderr : (..., k)
        The standard deviation of each over the resamples.
    """

    params: A
    stderr: A
    _deviations: Array  # (..., k, resamples)

    def __post_init__(self) -> None:
        register_result(type(self))

    def conf_int(self, level: float = 0.95) -> A:
        """Percentile intervals, ``(..., k, 2)``.

        Parameters
        ----------
        level : float
            The chance that an interval covers its coefficient.
        """
        tail = (1 - check_share("level", level)) / 2
        xp, last = namespace(self.params), self._deviations.shape[-1] - 1
        ordered, ends = sort(self._deviations), []
        with numerics(ordered):
            for share, unbounded in ((tail, -xp.inf), (1 - tail, xp.inf)):
                place = min(max(share * (last + 2) - 1, 0), last)
                below = min(int(place), last - 1)
                low, high = ordered[..., below], ordered[..., below + 1]
                end = self.params + low + (place - below) * (high - low)
                ends.append(xp.where(self.stderr == xp.inf, unbounded, end))
        return xp.stack(ends, axis=-1)

    def __repr__(self) -> str:
        head = f"Bootstrap({self._deviations.shape[-1]:,} resamples"
        if is_traced(self.stderr):
            return f"{head}, traced)"
        if self.stderr.ndim > 1:
            return f"{head}, stack={tuple(self.stderr.shape[:-1])})"
        return f"{head}, stderr={np.array2string(to_host(self.stderr), precision=4, threshold=8)})"


@public
def bootstrap(fit: RegressionFit[A], *, n_resamples: int = 2000, rng: Seed = 0) -> Bootstrap[A]:
    """The fast and robust bootstrap of an S or MM regression.

    A resample keeps the fit's weights, so outliers stay out however often they are drawn. It takes
    one step of weighted least squares and one of the scale, and a linear correction then makes up
    for the iteration. All resamples are one batch of matrix products. An S fit's own residuals
    overstate the curvature of its loss, so its correction takes the curvature of its ``"sandwich"``
    covariance, which allows for that.

    Each row's count in a resample is Poisson with mean 1. So omitting a row is the same as deleting
    it, and a member of a stack gets the result that it would get alone. Under
    `freq_weights`, a row's count has the mean, variance and skewness of the sum of its copies'.

    Parameters
    ----------
    fit : RegressionFit
        From `s_regression` or `mm_regression`.
    n_resamples : int
        The number of resamples.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    Bootstrap
        With `stderr` and `conf_int(level)`. A coefficient whose error no resample can show, as for
        a level that rests on one row or none, has an infinite standard error.

    References
    ----------
    Salibian-Barrera, M. and Zamar, R. H. (2002). Bootstrapping robust estimates of regression.
    *The Annals of Statistics* 30, 556-582.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.bootstrap(rx.mm_regression(calls.X, calls.y)).conf_int()[1].round(2)
    array([0.1 , 0.12])
    """
    if not isinstance(fit, RegressionFit):
        raise TypeError(f"fit must be a RegressionFit, not {type(fit).__name__}.")
    return _bootstrap(fit._record, n_resamples, rng)


def _bootstrap(fit: RegressionRecord, n_resamples: int, rng: Seed) -> Bootstrap[A]:
    if not fit.estimator.has_bootstrap:
        which = titles_of(lambda e: e.has_bootstrap, "and")
        raise ValueError(
            f"The fast bootstrap is for {which} fits, not "
            f"{fit.method.title}. Pass the fit to mm_regression as initial, or fit a stack of "
            "resamples."
        )
    n_resamples, data = check_count("n_resamples", n_resamples, least=2), fit.data
    most = min(_MOST_COUNTS // data.n_rows, _MOST_REPLICATES // (data.n_members * data.n_params))
    if n_resamples > most:
        raise ValueError(
            f"n_resamples is {n_resamples:,}, but the limit for this many rows and fits is "
            f"{most:,}. Use fewer, take part of the stack at a time, or use fit.stderr."
        )
    refuse_exact(fit, "bootstrap")
    counts = _counts(rng, n_resamples, data.n_rows, fit.scale, data.freq_weights is not None)
    size = 32 * n_resamples * data.n_params
    results = run(_replicates, fit, members_for(fit), counts, size, kind=kind_of(fit, "sandwich"))
    return Bootstrap(fit.params, *(unless_exact(fit, x) for x in results))


def _counts(rng: Seed, n_resamples: int, n_rows: int, like: Array, with_signs: bool) -> Array:
    """``(1, resamples, n)``, drawn row by row so that later rows do not change earlier ones.

    `with_signs`, each is one more than the count, times a random sign.
    """
    generator, counts = np.random.default_rng(rng), np.empty((n_resamples, n_rows), np.int8)
    step = max(_COUNTS_AT_ONCE // n_resamples, 1)
    for start in range(0, n_rows, step):
        block = counts[:, start : start + step].T
        block[...] = generator.poisson(size=block.shape)
    if with_signs:
        counts = (counts + 1) * (1 - 2 * generator.integers(2, size=counts.shape, dtype=np.int8))
    return constant(counts[None], full((), 0, like, namespace(like).int8))


def _replicates(
    flat: FlatFit, counts: Array, *, fit_intercept: bool, kind: Kind
) -> tuple[Array, ...]:
    xp, n_params = namespace(flat.X), flat.X.shape[-1] + fit_intercept
    assert kind.loss is not None
    loss, equation = kind.loss, kind.formula(flat, kind.loss, n_params)
    assert isinstance(equation, Equation)
    linear, effect = linearise(flat, equation, fit_intercept), equation.scale_effect
    assert effect is not None
    columns, row_sizes = linear.columns, linear.row_sizes
    weights = per_size(per_size(psi_terms(flat.u, loss, flat.details.c)[0], row_sizes), row_sizes)
    drift = flat.counted(linear.response) @ per_size(effect.drift, row_sizes)[..., None]
    counted = flat.counted(weights)
    correction = (linear.response * counted[:, None, :]) @ columns.mT
    # A resample that misses a level altogether leaves it where it is.
    ridge = moments_of(columns, counted) * epsilon(row_sizes) ** 0.5 + linear.undetermined

    # The rows in use come first, where the counts are those of the data set without the others.
    order = xp.argsort(1 - flat.used, axis=-1, stable=True)
    by_row = [weights, per_size(equation.score, row_sizes), effect.excess]
    by_row = xp.concat([xp.stack(by_row, axis=1), columns], axis=1)
    by_row = xp.take_along_axis(by_row, xp.broadcast_to(order[:, None, :], by_row.shape), axis=-1)
    copies = None if flat.freq_weights is None else gather(flat.freq_weights, order)
    members = by_row, ridge, correction, drift, copies
    bytes_each = 24 * (row_sizes.shape[-1] + n_params**2)
    moves = map_candidates(_resampled, members, counts, bytes_each=bytes_each)

    directions, sizes = linear.basis.coefficients()
    deviations = directions @ moves.mT * (sizes * flat.scale[:, None])[..., None]
    unit = largest(deviations)
    stderr = unit * xp.std(deviations / unit[..., None], axis=-1, correction=1)
    hidden = lies_in(linear.undetermined, directions) | lies_in(linear.no_residual, directions)
    return xp.where(hidden, xp.inf, stderr), deviations


def _of_copies(signed: Array, copies: Array) -> Array:
    """Counts whose first three cumulants are `copies`, from the signed ones that members share."""
    xp = namespace(signed)
    skewed = xp.minimum(copies ** (1 / 3), copies)
    symmetric = xp.sqrt(clamp(copies - skewed**2, 0.0))
    return copies + skewed * (xp.abs(signed) - 2) + symmetric * xp.sign(signed)


def _resampled(members: tuple[Array, ...], counts: Array) -> Array:
    """How far the coefficients move in each resample, ``(members, resamples, k)``."""
    by_row, ridge, correction, drift, copies = members
    xp, columns = namespace(by_row), by_row[:, 3:, :]
    counts = xp.astype(counts, by_row.dtype)
    if copies is not None:
        counts = _of_copies(counts, copies[:, None, :])
    weights, score, excess = (by_row[:, i : i + 1, :] for i in range(3))
    moments = weighted_moments(columns, counts * weights) + ridge[:, None, ...]
    step = solve(moments, counts @ (columns * score).mT)
    return step @ correction.mT - (counts @ excess.mT) * drift.mT
