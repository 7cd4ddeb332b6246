"""The checks of a fit with absorbed fixed effects."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._backend import Array
from .._inference.absorbed import KEPT_WEIGHT, scores_of
from .._record.check import Check
from .._record.record import RegressionRecord
from .._util.spelling import listed
from .run import coefficient_name

_CHANCE = 0.01  # of a finding among independent rows, shared between the comparisons
_LEAST_RATIO = 1.2  # of the standard errors: a 95% interval then covers 90%


class _Dependence(NamedTuple):
    ratio: float  # of the clustered standard error to the default one
    factor: int
    coefficient: int


def _dependence(fit: RegressionRecord) -> _Dependence:
    """The largest ratio among the factors and coefficients for which it is significant.

    A level adds ``a = (sum f)^2`` to the clustered variance and ``b = sum(f^2)`` to the default
    one, for the inflated influence values f. If their signs are independent, ``a - b`` has the
    variance ``2 (b^2 - sum(f^4))``. ``sum(a) / sum(b)`` is referred to a scaled chi-square.
    """
    found = _Dependence(0.0, 0, 0)
    if not fit.scale > 0:
        return found
    scores = scores_of(fit)
    X, change = scores.orthonormal()
    influences, inflation = change @ X.T * scores.psi, scores.independent_inflation()
    for factor, levels in enumerate(scores.codes):
        roots = np.sqrt(scores.clustered_inflation([levels]))
        for coefficient, f in enumerate(influences):
            squares = inflation * f**2
            by_level = np.bincount(levels, squares)
            pairs, total = by_level @ by_level - squares @ squares, by_level.sum()
            if pairs <= 0:
                continue
            ratio, df = np.sum(np.bincount(levels, roots * f) ** 2) / total, total**2 / pairs
            if special.chdtrc(df, df * ratio) < _CHANCE / len(influences) / len(scores.codes):
                found = max(found, _Dependence(float(ratio) ** 0.5, factor, coefficient))
    return found


def _is_dependent(fit: RegressionRecord) -> Array:
    return np.bool_(fit._once("dependence", lambda: _dependence(fit)).ratio > _LEAST_RATIO)


def _on_dependence(fit: RegressionRecord) -> str:
    ratio, factor, coefficient = fit._once("dependence", lambda: _dependence(fit))
    label = _factor_labels(fit)[factor]
    return (
        f"the errors are correlated within the levels of {label}, beyond its fixed effects. The "
        f"default standard errors ignore that: with clusters, that of "
        f"{coefficient_name(fit, coefficient)} is about {ratio:.1f} times as large. Pass "
        f"groups={label!r} to summary, conf_int or test."
    )


def _split_levels(fit: RegressionRecord) -> list[np.ndarray]:
    """For each factor, the levels with at least half of their rows rejected, and not by chance.

    Chance is the binomial law at the other levels' rate of rejection.
    """
    codes, found = fit.own("codes"), []
    rows = codes[0] >= 0
    is_rejected = fit.weights[rows] <= KEPT_WEIGHT
    for levels in codes[:, rows]:
        sizes = np.bincount(levels)
        counts = np.bincount(levels[is_rejected], minlength=len(sizes))
        split = np.flatnonzero((2 * counts >= sizes) & (sizes > 0))
        rates = (counts.sum() - counts[split] + 0.5) / (sizes.sum() - sizes[split] + 1)
        chances = special.bdtrc(counts[split] - 1, sizes[split], rates)
        found.append(split[chances < _CHANCE / np.count_nonzero(sizes)])
    return found


def _has_split_level(fit: RegressionRecord) -> Array:
    return np.bool_(any(levels.size for levels in _split_levels(fit)))


def _on_split_levels(fit: RegressionRecord) -> str:
    design = fit.data.labels.design
    named = [
        f"{len(levels):,} of {label} ({listed(design.level_names(j, levels), 5)})"  # type: ignore[union-attr]
        for j, (label, levels) in enumerate(
            zip(_factor_labels(fit), _split_levels(fit), strict=True)
        )
        if levels.size
    ]
    return (
        f"in some levels at least half of the rows are rejected: {' and '.join(named)}. Their "
        "fixed effects rest on the other rows, and may be wrong. If such levels only have larger "
        "errors, pass var_weights or transform the response."
    )


def _factor_labels(fit: RegressionRecord) -> list[str]:
    return fit.data.labels.design.factor_labels  # type: ignore[union-attr]


DEPENDENT_ROWS = Check("dependent_rows", _is_dependent, _on_dependence, warns="single")
SPLIT_LEVELS = Check("split_level", _has_split_level, _on_split_levels, warns="single")
