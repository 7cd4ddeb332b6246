"""Tests of nested regressions: robust analysis of variance."""

from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple

from .._backend import (
    Array,
    clamp,
    eye,
    full,
    is_traced,
    namespace,
    numerics,
    public,
    register_result,
    to_library,
)
from .._core.criteria import FixedScale
from .._core.descent import descend
from .._core.driver import solve_stack
from .._core.models import epsilon
from .._core.options import MAX_ITER
from .._core.standardize import Standardized
from .._data import check_choice, warn
from .._estimators.regression._shared.solution import regression_solution, response_unit, to_model
from .._estimators.regression._shared.steps import descend_unbounded
from .._inference.basis import orthonormal, pseudo_inverse
from .._inference.corrected_residuals import efficient_refit
from .._inference.covariance import checked_kind
from .._inference.equations import psi_terms
from .._inference.hac import dependence
from .._inference.kinds import Kind, members_for
from .._inference.members import FAR, FlatFit, members_of, residual_df, run, unless_exact
from .._inference.wald import Wald, check_clusters, wald
from .._losses import Loss
from .._record.estimator import titles_of
from .._record.record import RegressionRecord
from .._results.fit import STATIC
from .._results.hypothesis import brief
from .._results.regression import RegressionFit
from .._util.pickles import Versioned
from .._util.types import A, CovarianceKind, Groups, Seed
from .scale_ratio import scale_ratio

_ROUNDING = 1e-3  # a deviance this far below 0 is no error of the fits' convergence


@public
@dataclass(frozen=True, eq=False)
class Comparison(Versioned, Generic[A]):
    """The result of `compare`.

    Attributes
    ----------
    statistic : (...)
        Near chi-square on `df` degrees of freedom, if the reduced model holds. For the scale
        test, the reduced model's scale over the full one's.
    df : int
        The number of coefficients that the reduced model lacks.
    pvalue : (...)
        From the F distribution, which allows for the error of the covariance; or by simulation.
    test : str
    partial_correlation : (...) or None
        From the scale test, ``sqrt(1 - 1 / statistic^2)``: that of the response with the added
        columns, given the others. It has no sign.
    simulated : (..., n_simulations) or None
        The scale test's statistics under the reduced model. Their quantiles are critical values.
    """

    statistic: A
    df: int = field(metadata=STATIC)
    pvalue: A
    test: str = field(metadata=STATIC)
    partial_correlation: A | None = None
    simulated: A | None = None

    def __post_init__(self) -> None:
        register_result(type(self))

    def __repr__(self) -> str:
        if is_traced(self.pvalue):
            return f"Comparison({self.test}, df={self.df}, traced)"
        statistic, pvalue = brief(self.statistic), brief(self.pvalue)
        return f"Comparison({self.test}, statistic={statistic}, df={self.df}, pvalue={pvalue})"


@public
def compare(
    reduced: RegressionFit[A],
    full: RegressionFit[A],
    *,
    test: Literal["wald", "deviance", "scale"] = "wald",
    kind: CovarianceKind | None = None,
    groups: Groups | None = None,
    lags: int | None = None,
    n_simulations: int = 999,
    rng: Seed = 0,
) -> Comparison[A]:
    """Test whether a reduced regression suffices, against a full one of the same response.

    Parameters
    ----------
    reduced, full : RegressionFit
        Fits, or stacks of one shape, to the same rows. Each column of the reduced design must be a
        column of the full design, or a linear combination of them.
    test : {"wald", "deviance", "scale"}
        "wald" uses the full fit's coefficients and its `cov_params()`, so that for one coefficient
        it is the t test. "deviance" is for MM, SMDM and M fits. It refits the reduced model with
        the full fit's loss and scale, and multiplies the rise in ``sum(rho)`` by
        ``2 E[psi'] / E[psi^2]``. It assumes that the errors' spread is the same in all rows.
        A negative rise is reported as it is, with a warning: the full fit is then a local minimum.
        "scale" is for S and MM fits. It finds both models' S scales, with the full fit's loss,
        breakdown point and divisor, and simulates their ratio with normal errors of one spread.
    kind : str, optional
        The covariance, one of those that `RegressionFit.cov_params` lists. For the deviance,
        "adjusted" corrects the two expectations for the fit's size, and the other kinds take them
        over its residuals, as R does.
    groups : (n,) or (n, 2) labels, or one or two column names, optional
        Each row's cluster, for one-way or two-way clustered errors.
    lags : int, optional
        The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.
    n_simulations : int
        The number of samples for the scale test. Each takes two S fits.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    Comparison
        With `statistic`, `df` and `pvalue`. In a stack, members with no test have NaN.

    Examples
    --------
    >>> import robust_xp as rx
    >>> hbk = rx.datasets.hbk()
    >>> reduced, full = rx.mm_regression(hbk.X[:, :1], hbk.y), rx.mm_regression(hbk.X, hbk.y)
    >>> result = rx.compare(reduced, full)
    >>> result.df, bool(result.pvalue < 0.05)
    (2, False)
    """
    check_choice("test", test, ("wald", "deviance", "scale"))
    for name, fit in (("reduced", reduced), ("full", full)):
        if not isinstance(fit, RegressionFit):
            raise TypeError(f"{name} must be a RegressionFit, not {type(fit).__name__}.")
    dependent = dependence(groups, lags)
    if test == "scale":
        if kind is not None or dependent is not None:
            raise ValueError("The scale test uses no covariance, so no kind, groups or lags.")
        return _compare_scales(reduced._record, full, n_simulations, rng)
    return _compare(reduced._record, full._record, test, kind, dependent)


def _compare(
    reduced: RegressionRecord, full: RegressionRecord, test: str, name: str | None, groups: object
) -> Comparison[Array]:
    df = _checked_pair(reduced, full)
    if test == "deviance" and full.estimator.objective != "loss_at_fixed_scale":
        which = titles_of(lambda e: e.objective == "loss_at_fixed_scale", "or")
        raise ValueError(
            f"The deviance test needs an {which} fit, not {full.method.title}. Use test='wald'."
        )
    if test == "deviance" and (groups is not None or name == "hac"):
        raise ValueError("The deviance test needs independent rows. Use test='wald'.")
    kind, xp = checked_kind(full, name, groups), namespace(full.scale)
    options = {"reduced_intercept": reduced.data.fit_intercept}
    with numerics(full.scale):
        related = _related(reduced, full)
        found = Wald(full.scale * xp.nan, residual_df(full), xp.ones_like(full.scale))
        if kind is not None and test == "wald":
            flat = members_for(full, groups)
            check_clusters(flat, df)
            pair = _pair(flat, reduced, full)
            found = run(_wald, full, pair, bytes_each=kind.bytes_each, kind=kind, **options)
        elif kind is not None:
            found = found._replace(statistic=_deviance(reduced, full, kind.is_adjusted))
        statistic = unless_exact(full, xp.where(related, found.statistic, xp.nan))
        if test == "deviance" and not is_traced(statistic):
            _warn_if_negative(statistic)
        return Comparison(statistic, df, found._replace(statistic=statistic).pvalue(df), test)


def _compare_scales(
    reduced: RegressionRecord, fit: RegressionFit[Array], n_simulations: int, rng: Seed
) -> Comparison[Array]:
    full, xp = fit._record, namespace(fit.scale)
    df = _checked_pair(reduced, full)
    with numerics(full.scale):
        related = _related(reduced, full)
        found = scale_ratio(reduced.data, fit, n_simulations, rng)
        known = related & ~xp.isnan(found.ratio)
        ratio, pvalue, correlation = (
            unless_exact(full, xp.where(known, x, xp.nan)) for x in found[:3]
        )
    return Comparison(ratio, df, pvalue, "scale", correlation, found.simulated)


def _related(reduced: RegressionRecord, full: RegressionRecord) -> Array:
    """Whether each member's fits are nested and share their rows. One pair that is not raises."""
    pair = _pair(members_of(full), reduced, full)
    same, nested = run(_relation, full, pair, reduced_intercept=reduced.data.fit_intercept)
    if not full.status.ndim and not is_traced(same):
        _refuse_unrelated(bool(same), bool(nested), reduced, full)
    return same & nested


def _warn_if_negative(deviance: Array) -> None:
    if count := int(namespace(deviance).count_nonzero(deviance < -_ROUNDING)):
        warn(
            f"The deviance is negative{f' in {count:,} fits' * bool(deviance.ndim)}: the reduced "
            "model reaches a lower loss than the full fit, which is only a local minimum. Its "
            "p-value of 1 is no evidence for the reduced model. Look at both fits' outliers."
        )


def _checked_pair(reduced: RegressionRecord, full: RegressionRecord) -> int:
    if reduced.residuals.shape != full.residuals.shape:
        raise ValueError(
            "The fits must have the same stack axes and rows, but their residuals have the shapes "
            f"{tuple(reduced.residuals.shape)} and {tuple(full.residuals.shape)}."
        )
    if (
        namespace(reduced.scale) is not namespace(full.scale)
        or reduced.residuals.dtype != full.residuals.dtype
    ):
        raise TypeError("The fits must be in one array library and one dtype.")
    to_library([reduced.scale, full.scale])  # which refuses two devices
    n_reduced, n_full = reduced.params.shape[-1], full.params.shape[-1]
    if n_reduced >= n_full:
        raise ValueError(
            f"The reduced fit comes first and must have fewer coefficients, but it has {n_reduced} "
            f"and the full fit has {n_full}."
        )
    return n_full - n_reduced


def _refuse_unrelated(same: bool, nested: bool, *fits: RegressionRecord) -> None:
    if not all(bool(fit.scale >= 0) for fit in fits):
        return  # missing values were propagated
    if not same:
        raise ValueError(
            "The fits must have the same response and weights, and omit the same rows. Drop the "
            "rows with missing values before fitting either model."
        )
    if not nested:
        raise ValueError(
            "The models are not nested: a column of the reduced design is no linear combination of "
            "the columns of the full design."
        )


class _Pair(NamedTuple):
    flat: FlatFit  # of the full fit
    reduced_X: Array
    gap: Array  # between the fitted values, in scales
    same: Array


def _pair(flat: FlatFit, reduced: RegressionRecord, full: RegressionRecord) -> _Pair:
    xp, data, used = namespace(flat.X), full.data, full.used
    same = xp.all((reduced.used == used) & ((reduced.data.y == full.data.y) | ~used), axis=-1)
    same = same & xp.all(reduced.copies == full.copies, axis=-1)
    gap = data.flat(full.fitted - reduced.fitted, 1) / flat.scale[:, None]
    return _Pair(flat, data.flat(reduced.data.X, 2), gap, data.flat(same))


def _relation(
    pair: _Pair, _: None, *, fit_intercept: bool, reduced_intercept: bool
) -> tuple[Array, Array]:
    """Whether the fits share their rows, and whether the reduced design lies in the full one."""
    xp, row_sizes = namespace(pair.gap), pair.flat.kept_weights
    wide = orthonormal(pair.flat.X, fit_intercept, row_sizes, pair.flat.freq_weights)[1]
    narrow = orthonormal(pair.reduced_X, reduced_intercept, row_sizes, pair.flat.freq_weights)[1]
    outside = narrow - _coordinates(pair.flat, narrow, wide) @ wide
    return pair.same, xp.sum(pair.flat.sum(outside**2), axis=1) < 10 * epsilon(row_sizes) ** 0.5


def _coordinates(flat: FlatFit, vectors: Array, columns: Array) -> Array:
    counted = flat.counted(columns).mT
    return vectors @ counted @ pseudo_inverse(columns @ counted)[0]


def _wald(
    pair: _Pair, _: None, *, fit_intercept: bool, reduced_intercept: bool, kind: Kind
) -> Wald:
    """The squared distance from the full fit to the reduced model, in its covariance's metric."""
    xp = namespace(pair.gap)
    linear = kind.linearise(pair.flat, fit_intercept)
    row_sizes, wide = linear.row_sizes * pair.flat.kept, linear.columns * pair.flat.kept[:, None, :]
    model = _coordinates(
        pair.flat,
        orthonormal(pair.reduced_X, reduced_intercept, row_sizes, pair.flat.freq_weights)[1],
        wide,
    )
    gap = _coordinates(
        pair.flat, xp.where(row_sizes > 0, pair.gap * row_sizes, 0.0)[:, None, :], wide
    )
    within = model.mT @ pseudo_inverse(model @ model.mT)[0] @ model
    return wald(linear, eye(within.shape[-1], within) - within, gap[:, 0, :])


def refitted_at_scale(reduced: RegressionRecord, full: RegressionRecord) -> Array:
    """The reduced model's fitted values under the full fit's loss and scale."""
    flat, data = members_of(full), reduced.data
    inputs = data.flat(reduced.params, 1), flat.weights, flat.scale * flat.details.c
    return data.stacked(solve_stack(_refit, data, inputs, loss=full.method.loss))


def _deviance(reduced: RegressionRecord, full: RegressionRecord, is_adjusted: bool) -> Array:
    fitted, loss = refitted_at_scale(reduced, full), full.method.loss
    flat = members_of(full, refit_residuals=full.data.y - fitted, gap=full.fitted - fitted)
    return run(_scaled_rise, full, flat, loss=loss, is_adjusted=is_adjusted)


def _refit(
    standardized: Standardized, inputs: tuple[Array, Array, Array], _: None, *, loss: Loss
) -> Array:
    """The fitted values of the better descent, from the reduced fit or the full one's weights."""
    params, weights, width = inputs
    xp, model = namespace(params), standardized.model
    params = to_model(standardized, model, params)
    threshold = (width[:, None] / response_unit(standardized, model)) ** 2
    criterion = FixedScale(None, loss).on(model)
    if loss.bounded:
        other = model.step(params, weights[:, None, :], None, full(threshold.shape, 1.0, threshold))
        starts, thresholds = (
            xp.concat([params, other], axis=1),
            xp.concat([threshold, threshold], axis=1),
        )
        end = descend(model, criterion, starts, thresholds, max_iter=MAX_ITER)
        totals = criterion.total(end.squares, thresholds)[..., None]
        second_wins = totals[:, 1:, :] < totals[:, :1, :]
        params = xp.where(second_wins, end.params[:, 1:, :], end.params[:, :1, :])
    else:
        params = descend_unbounded(model, criterion, params, threshold, max_iter=MAX_ITER).params
    weights, exact = weights[:, None, :], full(threshold.shape, False, threshold)
    return regression_solution(
        standardized,
        model,
        params,
        scale=threshold,
        weights=weights,
        objective=threshold,
        exact=exact,
    ).fitted


def _scaled_rise(
    flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss, is_adjusted: bool
) -> Array:
    xp, c = namespace(flat.X), flat.details.c[:, None]
    u, moved = flat.u, flat.in_scales(flat.extras["refit_residuals"])
    errors = efficient_refit(flat, fit_intercept).u if is_adjusted else u
    _weight, psi, slope = psi_terms(errors, loss, c[:, 0])
    if not loss.bounded:
        # The loss is linear out there, so a far row's rise is the same from nearer by.
        gap = flat.in_scales(flat.extras["gap"])
        u = xp.sign(u) * xp.minimum(xp.abs(u), clamp(xp.abs(gap) + c * loss._reach, high=FAR))
        moved = u + gap
    rise = flat.sum(loss._rho((moved / c) ** 2) - loss._rho((u / c) ** 2))
    # In the units of `psi_terms`, the loss is u^2 / 2 near zero.
    rise = rise * c[:, 0] ** 2 / (2 * loss._top_slope)
    return 2 * rise * flat.mean(slope) / flat.mean(psi**2)
