"""What any regression's warning says about levels and ties, beyond its status."""

import numpy as np

from .._backend import Array, map_members, namespace, numerics, to_host, when
from .._data import Data
from .._data.report import describe_member
from .._results.regression import RegressionFit
from .levels import Residuals, discrete_columns, split_levels
from .rounding import rounding_step


def note_on(data: Data, fit: RegressionFit) -> str | None:
    """A note if a fit is exact through rounding, or has a level whose rows disagree."""
    data = data.as_given
    xp, is_discrete = namespace(data.X), discrete_columns(data)
    if not bool(xp.any(is_discrete) | xp.any(fit.scale == 0)):
        return None
    scale, residuals = data.flat(fit.scale), data.flat(fit._scaled(fit.residuals), 1)
    exact = scale == 0
    any_exact = bool(xp.any(exact))
    with numerics(scale):
        used = ~xp.isnan(residuals)
        counts = xp.astype(used, scale.dtype)
        if data.freq_weights is not None:
            counts = counts * data.flat(data.freq_weights, 1)
        if any_exact:
            residuals = xp.where(exact[:, None] & (data.flat(fit.weights, 1) > 0), 0.0, residuals)
        sizes = xp.where(used & (residuals != 0), xp.abs(residuals) / scale[:, None], 0.0)
        if any_exact and data.var_weights is not None:  # the steps of y are on the user's scale
            residuals = residuals / xp.sqrt(data.flat(data.var_weights, 1))
    if any_exact and (note := _rounding_note(data, exact, residuals, counts)):
        return note  # every row off such a fit would count as far
    if not bool(xp.any(is_discrete)):
        return None
    X, is_discrete = data.flat(data.X, 2), data.flat(is_discrete, 1)
    return split_levels(data, Residuals(sizes, counts, X, is_discrete))


def _rounding_note(data: Data, exact: Array, residuals: Array, counts: Array) -> str | None:
    members = exact, data.flat(data.y, 1), residuals, counts
    rounded = to_host(map_members(_is_rounded, members, None, bytes_each=64 * data.n_rows))
    if not rounded.any():
        return None
    which = describe_member(data.stack, int(np.argmax(rounded))) if data.stack else "The fit"
    return (
        f"{which} looks exact only because y takes few values, as ratings and rounded readings do: "
        "it follows the most common ones, and misses effects of less than a step. Use "
        "m_regression, whose scale allows for that, with loss='biweight' and initial='s' if X may "
        "have outliers."
    )


def _is_rounded(members: tuple[Array, ...], _: None) -> Array:
    exact, *rows = members
    return when(exact, lambda _, *rows: rounding_step(*rows) > 0, exact, *rows)
