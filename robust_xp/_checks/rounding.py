"""Ratings, rounded readings, binary outcomes and counts, whose ties can pass for an exact fit."""

from .._backend import Array, clamp, map_members, namespace, value_at_weight
from .._record.check import Check
from .._record.record import RegressionRecord
from .run import is_known_false

_NEAREST = 0.2  # the quantile of the nonzero residuals' sizes that is taken for y's step
_OFF_STEP = 0.02  # steps by which a value may miss the grid, as thirds written to two places do
_MOSTLY = 0.9  # of the rows: the others may be imputed or wild
_WIDEST = 6.5  # steps from the median within which a rating lies, on a scale of up to seven
_MANY_OFF = 0.25  # of the rows: too many to be the stray values of an exact fit
_SOME_OFF, _LEAST_ROWS = 0.02, 2  # the share and the rows, a step off on one side, that are noise
_SMALL_COUNT = 3  # counts that are mostly 0 have some no larger than this


def rounding_step(y: Array, residuals: Array, counts: Array) -> Array:
    """The step of y if an exact fit's ties come from rounding, and 0 for a true exact fit.

    All are ``(members, n)``. `residuals` are 0 on the fit, and `counts` are 0 in omitted rows.
    The ties are put down to rounding if y lies on a grid and the other rows look like noise: many
    of them near the fit, or some just a step away. Rare events among zeros are not noise.
    """
    xp = namespace(y)
    y, residuals = xp.where(counts > 0, y, 0.0), xp.where(counts > 0, residuals, 0.0)
    total, off = xp.sum(counts, axis=-1), xp.where(residuals != 0, counts, 0.0)
    n_off = xp.sum(off, axis=-1)

    def weight(flags: Array, counts: Array = counts) -> Array:
        return xp.sum(xp.where(flags, counts, 0.0), axis=-1)

    step = value_at_weight(xp.abs(residuals), off, _NEAREST * n_off)
    step = xp.where((step > 0) & (n_off > 0), step, 1.0)[:, None]
    middle = value_at_weight(y, counts, total / 2)
    steps = (y - middle[:, None]) / step
    on_grid = xp.abs(steps - xp.round(steps)) < _OFF_STEP
    is_coarse = (weight(on_grid) >= _MOSTLY * total) & (weight(on_grid, off) > n_off / 2)

    above, below = (weight(xp.abs(residuals / step - side) < 0.5) for side in (1, -1))
    is_near = above + below >= n_off / 2
    is_rating = weight(xp.abs(steps) < _WIDEST) >= _MOSTLY * total
    some = clamp(_SOME_OFF * total, _LEAST_ROWS)
    one_side, both_sides = xp.maximum(above, below) >= some, xp.minimum(above, below) >= some
    is_many = one_side & (n_off > _MANY_OFF * total) & (is_near | is_rating)
    is_some = is_near & (both_sides | (one_side & is_rating & (middle != 0)))
    return xp.where(is_coarse & (is_many | is_some), step[:, 0], 0.0)


def step_of(fit: RegressionRecord) -> Array:
    """`rounding_step` of each member that is an exact fit, and 0 for the others."""
    xp, data = namespace(fit.scale), fit.data.as_given
    residuals = xp.where(fit.weights > 0, 0.0, fit.residuals)
    if data.var_weights is not None:  # the steps of y are on the user's scale
        residuals = residuals / xp.sqrt(data.var_weights)
    rows = tuple(data.flat(x, 1) for x in (data.y, residuals, fit.copies))
    steps = data.stacked(map_members(_steps, rows, None, bytes_each=64 * data.n_rows))
    return xp.where(fit.scale == 0, steps, xp.zeros_like(steps))


def _steps(rows: tuple[Array, Array, Array], _: None) -> Array:
    return rounding_step(*rows)


def _is_exact(fit: RegressionRecord) -> Array | None:
    exact = fit.scale == 0
    return None if is_known_false(exact) else namespace(fit.scale).astype(exact, fit.scale.dtype)


def _is_binary_or_count(fit: RegressionRecord) -> tuple[Array, Array]:
    """Whether y is whole and has two adjacent values; and whether it is a count, mostly 0."""
    xp, y, used = namespace(fit.scale), fit.data.as_given.y, fit.used
    assert y is not None

    def least(values: Array, rows: Array) -> Array:
        return xp.min(xp.where(rows, values, xp.inf), axis=-1)

    is_whole = xp.all((y == xp.round(y)) | ~used, axis=-1)
    low, high = least(y, used), -least(-y, used)
    is_mostly_zero = 2 * xp.sum(xp.where(y == 0, fit.copies, 0.0), axis=-1) >= xp.sum(
        fit.copies, axis=-1
    )
    is_count = (low == 0) & is_mostly_zero & (least(y, used & (y > 0)) <= _SMALL_COUNT)
    return is_whole & (high - low == 1), is_whole & is_count


def _find(fit: RegressionRecord) -> Array:
    xp, (is_binary, is_count) = namespace(fit.scale), _is_binary_or_count(fit)
    ignores_rows = (fit.scale == 0) & xp.any(fit.used & (fit.weights == 0), axis=-1)
    return (step_of(fit) > 0) | (ignores_rows & (is_binary | is_count))


def _message(fit: RegressionRecord) -> str:
    is_binary, is_count = _is_binary_or_count(fit)
    if bool(is_binary):
        return (
            "the fit looks exact only because y has two values: it follows the more common one, "
            "and takes the other for outliers. The right model for a yes-or-no outcome is logistic "
            "regression."
        )
    if bool(is_count):
        return (
            "the fit looks exact only because y is mostly 0: it follows the zeros, and takes the "
            "other rows for outliers. The right model for counts is Poisson regression."
        )
    return (
        "the fit looks exact only because y takes few values, as ratings and rounded readings do: "
        "it follows the most common ones, and misses effects of less than a step "
        f"({float(step_of(fit)):.3g}). Use m_regression, whose scale allows for that, with "
        "loss='biweight' and initial='s' if X may have outliers."
    )


ROUNDED_RESPONSE = Check("rounded_response", _find, _message, screen=_is_exact, warns="always")
