"""The covariance of a regression's coefficients, and the intervals and tests that rest on it."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from .._backend import Array, eye, full, is_traced, namespace, numerics, row_dot, select, to_library
from .._backend.special import f_tail, t_squared_quantile
from .._backend.trees import leaves, with_leaves
from .._data import check_choice, check_share, new_rows
from .._data.weights import of_new_rows
from .._native import Stage
from .._record.record import RegressionRecord
from .basis import Basis, design_of, lies_in
from .corrected_residuals import new_error
from .kinds import Kind, covariances_of, kind_of, members_for, rank_kinds
from .members import (
    FlatFit,
    NoErrors,
    is_single,
    members_of,
    refuse_exact,
    residual_df,
    run,
)
from .ranks import RankErrors


class Covariance(NamedTuple):
    """``scale^2 T' inner T``, where T is the change to the `basis`.

    It is kept in factors, so that neither units nor collinearity cost it precision.
    """

    basis: Basis
    inner: Array
    undetermined: Array  # the projector on the directions that the rows leave free
    df: Array  # the degrees of freedom of each coefficient's variance
    typical_df: Array  # and of a fitted value's
    scale: Array
    errors: Array | None = None  # those of the coefficients, once they are known

    def stderr(self, rows: Array | None = None) -> Array:
        """``sqrt(a' V a)`` for each coefficient, or each row a of `rows`; inf if undetermined."""
        if rows is None and self.errors is not None:
            return self.errors
        xp = namespace(self.inner)
        directions, sizes = self.basis.coefficients() if rows is None else self.basis.express(rows)
        lengths = xp.sqrt(row_dot(directions @ self.inner, directions))
        lengths = xp.where(lies_in(self.undetermined, directions), xp.inf, lengths)
        return self.scale[..., None] * sizes * lengths

    def matrix(self) -> Array:
        """V. An undetermined coefficient has the variance inf, and covariances of NaN."""
        xp = namespace(self.inner)
        directions, sizes = self.basis.coefficients()
        sizes = sizes * self.scale[..., None]
        inner = directions @ self.inner @ directions.mT
        matrix = inner * sizes[..., :, None] * sizes[..., None, :]
        free = lies_in(self.undetermined, directions) & (sizes > 0)
        identity = eye(sizes.shape[-1], sizes)
        unknown = xp.where(identity > 0, xp.inf, identity * xp.nan)
        return xp.where(
            free[..., :, None] | free[..., None, :], unknown, matrix / 2 + matrix.mT / 2
        )


def factored_covariance(
    fit: RegressionRecord, kind: str | None = None, groups: object = None, **extras: Array
) -> Covariance:
    """The covariance called `kind`. Where there is none, one fit raises and a stack has NaN."""
    chosen = checked_kind(fit, kind, groups)
    if chosen is None:
        vector = fit.params * float("nan")
        matrix = vector[..., None] * vector[..., None, :]
        basis, number = Basis(vector, vector, matrix), vector[..., 0]
        return Covariance(basis, matrix, matrix, vector, number, number)

    def compute() -> Covariance:
        members = members_for(fit, groups, **extras)
        return run(covariance_factors, fit, members, bytes_each=chosen.bytes_each, kind=chosen)

    # It is not kept for `groups`, which their owner may change.
    found = fit._once(chosen, compute) if groups is None and not extras else compute()
    xp = namespace(found.inner)
    if is_single(fit) and bool(xp.any(xp.isnan(found.inner))) and bool(fit.scale > 0):
        raise NoErrors(
            "This fit has no standard errors: so many residuals are tied that their density at "
            "zero cannot be estimated. The response may be too discrete for this estimator."
        )
    return found


def checked_kind(
    fit: RegressionRecord, name: str | None = None, groups: object = None
) -> Kind | None:
    """`kind_of`, but one fit with no standard errors raises `NoErrors`."""
    kind = kind_of(fit, name, groups)
    if kind is None and not fit.status.ndim:
        raise NoErrors(covariances_of(fit))
    refuse_exact(fit, "standard errors")
    return kind


@Stage
def covariance_factors(flat: FlatFit, _: None, *, fit_intercept: bool, kind: Kind) -> Covariance:
    xp, linear = namespace(flat.X), kind.linearise(flat, fit_intercept)
    assert linear.freedom is not None
    df = linear.freedom.each(linear.basis.coefficients()[0]), linear.freedom.typical()
    # An exact fit has none, and the p-value of an undetermined coefficient is 1 whatever they are.
    each, typical = (xp.where(x > 0, x, 1.0) for x in df)
    scale = xp.where(flat.scale > 0, flat.scale, xp.nan)
    found = Covariance(linear.basis, linear.covariance, linear.undetermined, each, typical, scale)
    return found._replace(errors=found.stderr())


class Errors(NamedTuple):
    """The standard errors of some estimates, and the degrees of freedom of each."""

    estimates: Array
    stderr: Array
    df: Array

    def tvalues(self) -> Array:
        with numerics(self.stderr):
            return self.estimates / self.stderr

    def pvalues(self) -> Array:
        with numerics(self.stderr):
            return f_tail(self.tvalues() ** 2, 1, self.df)

    def interval(self, level: float) -> Array:
        """Student's intervals, with their two ends on a last axis."""
        with numerics(self.stderr):
            return _about(self.estimates, t_quantile(level, self.df) * self.stderr)


class MixedErrors(NamedTuple):
    """A stack's `Errors`, with those from ranks for the members that have none."""

    usual: Errors
    by_ranks: RankErrors
    is_lacking: Array

    @property
    def estimates(self) -> Array:
        return self.usual.estimates

    @property
    def stderr(self) -> Array:
        return select(self.is_lacking, self.by_ranks.stderr, self.usual.stderr)

    def tvalues(self) -> Array:
        return select(self.is_lacking, self.by_ranks.tvalues(), self.usual.tvalues())

    def pvalues(self) -> Array:
        return select(self.is_lacking, self.by_ranks.pvalues(), self.usual.pvalues())

    def interval(self, level: float) -> Array:
        return select(self.is_lacking, self.by_ranks.interval(level), self.usual.interval(level))


AnyErrors = Errors | RankErrors | MixedErrors


def cov_params(fit: RegressionRecord, kind: str | None, groups: object) -> Array:
    with numerics(fit.scale):
        return factored_covariance(fit, kind, groups).matrix()


def _students_errors(
    fit: RegressionRecord, kind: str | None = None, groups: object = None
) -> Errors:
    with numerics(fit.scale):
        covariance = factored_covariance(fit, kind, groups)
        return Errors(fit.params, covariance.stderr(), covariance.df)


def errors_of(fit: RegressionRecord, kind: str | None = None, groups: object = None) -> AnyErrors:
    """Errors from a covariance, or from ranks if they are asked for or the default has none."""
    by_ranks = rank_kinds(fit)
    if not by_ranks:
        return _students_errors(fit, kind, groups)
    first, has_no_other = next(iter(by_ranks)), isinstance(covariances_of(fit), str)
    if has_no_other or (isinstance(kind, str) and kind in by_ranks):
        kind = first if kind is None else kind
        check_choice("kind", kind, by_ranks)
        if groups is not None:
            raise ValueError(f"kind={kind!r} takes the rows as independent, and has no groups.")
        return RankErrors(fit, by_ranks[kind])
    if kind is not None or groups is not None:
        return _students_errors(fit, kind, groups)
    xp, fallback = namespace(fit.params), RankErrors(fit, by_ranks[first])
    try:
        usual = _students_errors(fit)
    except NoErrors:
        return fallback
    if is_single(fit):
        return usual
    is_lacking = xp.any(xp.isnan(usual.stderr) & ~xp.isnan(fit.params), axis=-1)
    if is_traced(is_lacking) or bool(xp.any(is_lacking)):
        return MixedErrors(usual, fallback, is_lacking)
    return usual


def predict_interval(
    fit: RegressionRecord,
    X: ArrayLike,
    centres: Array,
    of_new_response: bool,
    level: float,
    kind: str | None,
    groups: object,
    var_weights: ArrayLike | None = None,
) -> Array:
    """``centres +- sqrt((t se)^2 + e^2)``, where se is the standard error of the fitted value.

    For a confidence interval e is 0. For a new response it is ``t scale``, or with the adjusted
    covariance the larger of Student's and the empirical quantile of the errors. See `new_error`.
    """
    data = fit.data.as_given
    rows = new_rows(X, fit.params, data.n_columns, data.labels)
    if var_weights is None and of_new_response and data.var_weights is not None:
        raise ValueError(
            "The fit has var_weights, so a prediction interval needs those of the new rows. Pass "
            "var_weights, as one number or one for each row."
        )
    xp, chosen = namespace(rows), kind_of(fit, kind, groups)
    with numerics(rows):
        covariance = factored_covariance(fit, kind, groups)
        quantile = t_quantile(level, covariance.typical_df)
        new = quantile * covariance.scale
        if of_new_response and chosen is not None and chosen.is_adjusted:
            deviation, size = run(new_error, fit, members_of(fit), full((1, 1), level, fit.scale))
            # Under heavy tails the empirical quantile exceeds Student's.
            new = xp.maximum(t_quantile(level, residual_df(fit)) * deviation, size)
            new = new * covariance.scale
        quantile, new, *arrays = to_library([rows, quantile, new, *leaves(covariance)])[1:]
        errors = with_leaves(covariance, arrays).stderr(design_of(rows, data.fit_intercept))
        margins = quantile[..., None] * errors
        new = new[..., None]
        if var_weights is not None:
            new = new / xp.sqrt(of_new_rows(var_weights, X, rows))
        return _about(centres, xp.hypot(margins, new) if of_new_response else margins)


def _about(centres: Array, margins: Array) -> Array:
    return namespace(margins).stack([centres - margins, centres + margins], axis=-1)


def t_quantile(level: float, df: Array) -> Array:
    """The two-sided quantile q of Student's t, for which ``P(|t| < q) = level``."""
    return t_squared_quantile(check_share("level", level), df) ** 0.5
