"""Frequency weights give what repeated rows give, and variance weights what scaled rows give."""

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.catalogue import BY_NAME, ESTIMATORS, LINES, estimate, quietly
from tests.helpers.weighted_cases import (
    COUNTS,
    FIRST,
    GROUPS,
    PRECISIONS,
    ROWS,
    TABLE,
    N,
    X,
    Y,
    close,
)

ALL = [*ESTIMATORS, *(BY_NAME[name] for name in (*LINES, "ogk", "mrcd"))]
REGRESSIONS = [e for e in ALL if e.is_regression]
REFUSALS = {
    "var_weights": {"cov_regression", "orthogonal_regression", "theil_sen_regression"},
    "freq_weights": {"repeated_median_regression", "mrcd"},
}


def each(estimators):
    return pytest.mark.parametrize("estimator", estimators, ids=lambda e: e.name)


def table_for(estimator):
    return TABLE[:, 1:] if estimator.function == "theil_sen_regression" else TABLE


def is_refused(estimator, **weights):
    names = [name for name in weights if estimator.function in REFUSALS[name]]
    if names:
        with pytest.raises(ValueError, match=f"{estimator.function} cannot honour {names[0]}"):
            estimator.on(table_for(estimator), **weights)
    return bool(names)


def conclusions(fit, rows, groups):
    """All that can be drawn from a fit, with the values by row at `rows`."""
    asked = {
        "estimate": lambda: estimate(fit),
        "objective": lambda: fit.objective,
        "flags": lambda: [fit.outliers(0.7)[rows], fit.outliers(0.1, simultaneous=True)[rows]],
        "reweighted": lambda: estimate(quietly(rx.reweight, fit)),
    }
    if isinstance(fit, rx.ScatterFit):
        asked["distances"] = lambda: fit.normalized_distances[rows]
    else:
        new = np.ones((2, fit.coef.size))
        asked |= {
            kind: lambda kind=kind: fit.conf_int(kind=kind)
            for kind in ("adjusted", "sandwich", "iid", "normal", "least_squares", "density")
        } | {
            "cluster": lambda: fit.conf_int(groups=groups),
            "test": lambda: fit.test(np.eye(fit.params.size)).pvalue ** 0.01,
            "new": lambda: fit.predict_interval(new, kind="prediction", var_weights=2),
            "hausman": lambda: quietly(rx.hausman, fit).statistic,
            "hausman from the start": lambda: quietly(rx.hausman, fit, against="initial").statistic,
            "studentized": lambda: fit.studentized_residuals[rows],
            "influence": lambda: fit.empirical_influence[rows],
            "residuals": lambda: fit.residuals[rows],
            "r_squared": lambda: fit.r_squared,
            "scale_stderr": lambda: fit.scale_stderr,
            "rfpe": lambda: fit.rfpe,
        }
    found = {}
    for name, ask in asked.items():
        try:
            found[name] = ask()
        except ValueError:  # this estimator has none, with or without weights
            continue
    return found


def assert_as_if_repeated(estimator, var_weights=None, **options):
    table, repeated = table_for(estimator).copy(), dict(options)
    table[COUNTS == 0] = np.nan
    if var_weights is not None:
        options["var_weights"], repeated["var_weights"] = var_weights, var_weights[ROWS]
    fit = quietly(estimator.on, table, freq_weights=COUNTS, **options)
    assert fit.status == rx.Status.OK
    found = conclusions(fit, COUNTS > 0, GROUPS)
    expected = conclusions(quietly(estimator.on, table[ROWS], **repeated), FIRST, GROUPS[ROWS])
    assert found.keys() == expected.keys()
    if estimator.name == "lts_raw":  # it covers some copies of one row, which then differ
        del expected["studentized"]
    for name in expected:
        close(found[name], expected[name], err_msg=name)


@each(ALL)
def test_counts_equal_repeated_rows_or_are_refused_by_name(estimator):
    if not is_refused(estimator, freq_weights=COUNTS):
        assert_as_if_repeated(estimator)


@each(REGRESSIONS)
def test_counts_without_an_intercept(estimator):
    if not is_refused(estimator, freq_weights=COUNTS):
        assert_as_if_repeated(estimator, fit_intercept=False)


@each(REGRESSIONS)
def test_both_kinds_together(estimator):
    if not is_refused(estimator, var_weights=PRECISIONS, freq_weights=COUNTS):
        assert_as_if_repeated(estimator, PRECISIONS)


@each(REGRESSIONS)
def test_variance_weights_equal_scaled_rows_or_are_refused_by_name(estimator):
    if is_refused(estimator, var_weights=PRECISIONS):
        return
    fit, table = quietly(estimator.on, TABLE, var_weights=PRECISIONS), np.c_[np.ones(N), TABLE]
    close(fit.fitted, fit.predict(X))
    close(fit.residuals, Y - fit.fitted)
    assert fit.names == ["intercept", "x0", "x1"]
    if estimator.function in ("gm_regression", "hbr_regression"):  # leverage is about X's centre
        levels = 1 + GROUPS % 2
        close(*(estimator.on(TABLE + x, var_weights=levels).coef for x in (0, 100)))
        table = TABLE
        fit = estimator.on(table, var_weights=PRECISIONS, fit_intercept=False)
    scaled = quietly(estimator.on, table * np.sqrt(PRECISIONS)[:, None], fit_intercept=False)
    found, expected = (conclusions(x, slice(None), GROUPS) for x in (fit, scaled))
    assert found.keys() == expected.keys()
    for name in expected.keys() - {"residuals", "r_squared"}:
        close(found[name], expected[name], err_msg=name)
    assert "with variance weights" in str(fit.summary())


def test_several_responses():
    data = TABLE[:, :1], TABLE[:, 1:]
    fit = rx.multivariate_regression(*data, freq_weights=COUNTS)
    repeated = rx.multivariate_regression(*(x[ROWS] for x in data))
    close(fit.conf_int(), repeated.conf_int())
    close(fit.outliers(0.7)[COUNTS > 0], repeated.outliers(0.7)[FIRST])
    with pytest.raises(ValueError, match="multivariate_regression cannot honour var_weights"):
        rx.multivariate_regression(*data, var_weights=PRECISIONS)
