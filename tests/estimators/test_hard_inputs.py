"""Awkward data, each kind with its right outcome, for every estimator that it applies to."""

import inspect
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import Status
from tests.helpers.catalogue import (
    ALL_SPECIAL,
    BY_NAME,
    LINES,
    WIDE,
    contaminated,
    estimate,
    every,
    normal,
    quietly,
)
from tests.helpers.paths import PATHS

pytestmark = pytest.mark.usefixtures("path")

regressions = every(lambda e: e.is_regression)
robust_scatters = every(lambda e: not e.is_regression and e.breakdown == "high")
for_dummies = every(lambda e: e.is_regression and e.most_columns > 20)


def one_warning(function, *args, match=None, **options):
    with pytest.warns(rx.FitWarning, match=match) as caught:
        result = function(*args, **options)
    assert len(caught) == 1
    return result


def assert_same(first, second, tolerance=1e-6):
    assert_allclose(estimate(first), estimate(second), rtol=tolerance, atol=tolerance)


# Exact fits


@every(lambda e: e.is_regression, also=LINES)
def test_line_with_one_outlier(estimator):
    x = np.arange(20)
    y = np.r_[3 * x[:-1] + 1, 999]
    fit = one_warning(estimator, x, y, match="EXACT_FIT")
    assert_allclose(fit.params, [1, 3], atol=1e-8)
    assert (fit.scale, fit.status) == (0, Status.EXACT_FIT)
    assert_array_equal(fit.weights, x < 19)
    assert estimator.name != "mm" or fit.objective == 1
    assert_array_equal(fit.outliers(), x == 19)


@every(lambda e: e.is_regression, also=["orthogonal"])
def test_every_row_on_a_plane(estimator):
    X = normal(30, 2)
    fit = one_warning(estimator, X, X @ [2, -1] + 0.3)
    assert_allclose(fit.params, [0.3, 2, -1], atol=1e-9)
    assert (fit.scale, fit.status) == (0, Status.EXACT_FIT)
    assert not fit.outliers().any()


@every(lambda e: e.is_regression and e.breakdown == "high", also=["orthogonal"])
@pytest.mark.parametrize("n", [50, 5000])
def test_majority_on_a_plane(estimator, n):
    n = min(n, estimator.most_rows)
    X = normal(n, min(3, estimator.most_columns))
    y = X.sum(axis=1) * 0.7 + 2
    off = np.random.default_rng(1).permutation(n)[: int(0.4 * n)]
    y[off] += 3 * normal(off.size, seed=2)
    fit = one_warning(estimator, X, y)
    assert_allclose(fit.params, [2] + [0.7] * X.shape[1], atol=1e-8)
    assert fit.status == Status.EXACT_FIT


@every(lambda e: e.is_regression, also=LINES)
def test_mostly_zero_response(estimator):
    y = np.r_[np.zeros(80), 1 + np.abs(normal(20, seed=1))]
    fit = one_warning(estimator, normal(100, 2), y)
    assert_allclose(fit.params, 0, atol=1e-9)
    assert fit.status == Status.EXACT_FIT


@robust_scatters
def test_most_rows_at_one_point(estimator):
    X = normal(40, 3)
    X[:28] = [1.5, -2, 0.1]
    fit = one_warning(estimator, X)
    assert fit.status == Status.EXACT_FIT
    assert_allclose(fit.location, X[0], atol=1e-12)
    assert_array_equal(fit.covariance, 0)
    assert_array_equal(fit.outliers(), np.arange(40) >= 28)


@robust_scatters
def test_most_rows_tied_in_a_column(estimator):
    X = normal(60, 3)
    X[:40, 1] = 0.3
    fit = one_warning(estimator, X, match="column 1")
    assert fit.status == Status.EXACT_FIT
    assert np.linalg.matrix_rank(fit.covariance) == 2
    assert_array_equal(np.isfinite(fit.distances), np.arange(60) < 40)
    assert_array_equal(fit.distances[40:], np.inf)
    assert_allclose(fit.mahalanobis(X), fit.distances)


@robust_scatters
@pytest.mark.parametrize("p", [3, 12])
def test_most_rows_on_a_slanted_hyperplane(estimator, p):
    X = normal(200, p)
    X[:150, -1] = X[:150, :-1].sum(axis=1) / 3 + 2
    fit = one_warning(estimator, X)
    assert fit.status == Status.EXACT_FIT
    assert_array_equal(np.isfinite(fit.distances), np.arange(200) < 150)


@pytest.mark.parametrize("loss", ["biweight", "optimal", "rocke"])
@pytest.mark.parametrize(("n", "p"), [(44, 20), (100, 25), (9, 3)])
def test_no_false_exact_fit_with_few_rows(loss, n, p):
    fit = quietly(rx.s_covariance, normal(8, n, p), loss=loss)
    assert np.isin(fit.status, [Status.OK, Status.MAX_ITER]).all()


# Magnitudes


@regressions
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("outlier", [False, True])
def test_units_of_the_response(estimator, unit, outlier):
    table = contaminated((50, 3), share=0)
    scaled = table * [1, 1, unit]
    if outlier:
        table[7, -1], scaled[7, -1] = 1e9, 1e30
    fit = estimator.on(scaled)
    assert fit.status == Status.OK
    assert_allclose(estimate(fit) / unit, estimate(estimator.on(table)), rtol=1e-5)


@every(also=LINES, also_slow=ALL_SPECIAL)
@pytest.mark.parametrize("column", [0, -1])
@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_one_huge_value(estimator, column, dtype, huge):
    table = contaminated((60, 3), share=0).astype(dtype)
    fits = []
    for value in (1e6, huge):
        table[5, column] = value
        fits.append(estimator.on(table))
    precise = estimator.redescends and dtype == np.float64
    assert_same(*fits, 1e-6 if precise else 1e-3)
    assert fits[1].status == Status.OK
    assert_array_equal(fits[1].outliers(), fits[0].outliers())


@every(also_slow=["ogk", "mrcd"])
def test_offsets_and_scales_of_columns(estimator):
    table = contaminated((50, 3))
    units, offsets = np.array([1e13, 1e-8, 1e8]), np.array([2e14, 0, 0])
    if not estimator.affine:
        offsets[0] = 0
    plain, fit = estimator.on(table), estimator.on(table * units + offsets)
    assert fit.status == Status.OK
    if estimator.is_regression:
        assert_allclose(fit.coef * units[:-1] / units[-1], plain.coef, rtol=1e-5)
        assert_allclose(fit.residuals / units[-1], plain.residuals, atol=1e-5)
    else:
        assert_allclose(fit.covariance / np.outer(units, units), plain.covariance, rtol=1e-5)
        assert_allclose(fit.distances, plain.distances, rtol=1e-5)


@every(also_slow=ALL_SPECIAL)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_whose_squares_are_out_of_range(estimator, unit):
    table = contaminated((50, 3))
    try:
        fit = estimator.on(table * unit)
    except ValueError as error:
        assert "Rescale" in str(error)
    else:
        assert_allclose(fit.coef, estimator.on(table).coef, rtol=1e-5)


@every(lambda e: e.affine)
@pytest.mark.parametrize("kind", ["cubic", "correlated"])
@pytest.mark.filterwarnings("ignore:The covariance is nearly singular")
@pytest.mark.filterwarnings("ignore:.*two peaks")  # the Schweppe fit rejects a fifth of the cubic
def test_nearly_collinear_columns(estimator, kind):
    if kind == "cubic":
        years = np.random.default_rng(1).uniform(1960, 2020, 60)
        hard = years[:, None] ** [1, 2, 3]
        easy = ((years[:, None] - 1990) / 20) ** [1, 2, 3]
    else:
        easy = normal(60, 3)
        hard = easy @ [[1, 1, 1], [0, 1.4e-3, 0], [0, 0, 1.4e-3]]
    y = easy.sum(axis=1) + normal(60, seed=3)
    y[::10] += 20
    plain, fit = (estimator.on(np.c_[X, y]) for X in (easy, hard))
    assert fit.status == Status.OK
    by_row = "residuals" if estimator.is_regression else "distances"
    assert_allclose(getattr(fit, by_row), getattr(plain, by_row), rtol=1e-4, atol=1e-4)


@every(lambda e: not e.is_regression and e.most_columns > 149, quick={"stahel_donoho", "cauchy"})
@pytest.mark.parametrize(("unit", "n", "p"), [(1e6, 200, 30), (1, 400, 149)])
def test_many_columns(estimator, unit, n, p, path):
    if p > 100 and path not in (PATHS[0], PATHS[-1]):
        pytest.skip("every instruction set hands so many columns back to the array code")
    fit = estimator(unit * normal(n, p))
    assert fit.status == Status.OK
    assert np.isfinite(np.r_[fit.objective, fit.distances, estimate(fit)]).all()


# Columns that do not determine a fit, or barely do


@every(also=["orthogonal"], also_slow=["ogk"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [("constant", "constant in column 1.*Drop"), ("copy", "columns 0 and 1.*Drop")],
)
def test_redundant_column(estimator, fault, message):
    table = normal(30, 3)
    table[:, 1] = 1 if fault == "constant" else table[:, 0]
    with pytest.raises(ValueError, match=message):
        estimator.on(table)


@regressions
def test_predictor_with_three_values(estimator):
    rng = np.random.default_rng(8)
    x = rng.choice([3.0, 4.0, 5.0], size=(200, 32, 1))
    fit = quietly(estimator, x, x[..., 0] + rng.normal(size=(200, 32)))
    assert np.isfinite(estimate(fit)).all()
    assert np.abs(fit.coef - 1).max() < 4
    # A joint covariance is singular if half of the rows share a value.
    most_tied = (x == [3, 4, 5]).sum(axis=1).max(axis=-1)
    defined = (most_tied < 16) | (estimator.name != "cov")
    assert_array_equal(fit.status[defined], Status.OK)


@for_dummies
def test_rare_dummies(estimator):
    rng = np.random.default_rng(9)
    n_seeds = 2 if estimator.name in ("hbr", "lms") else 8
    X = np.zeros((n_seeds, 200, 18))
    X[..., :3] = rng.normal(size=(n_seeds, 200, 3))
    sizes = [2] * 5 + [4] * 5 + [15] * 5
    X[:, np.arange(sum(sizes)), 3 + np.repeat(np.arange(15), sizes)] = 1
    fit = quietly(estimator, X, X.sum(axis=-1) + 0.1 * rng.normal(size=(n_seeds, 200)))
    assert np.abs(fit.coef - 1).max() < 0.6
    assert np.abs(fit.coef[:, :3] - 1).max() < 0.1
    assert_array_equal(fit.status, Status.SINGULAR if estimator.name == "cov" else Status.OK)


@for_dummies
def test_group_split_between_extremes(estimator):
    groups = np.repeat(np.arange(8), 10)
    X = (groups[:, None] == np.arange(1, 8)).astype(float)
    y = groups + 0.1 * normal(80)
    y[groups == 5] = np.tile([1e9, -1e9], 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rx.FitWarning)
        fit = estimator(X, y)
    others = np.arange(1, 8) != 5
    assert_allclose(fit.coef[others], np.arange(1, 8)[others], atol=0.35)
    assert abs(fit.intercept) < 0.25
    if not fit.weights[groups == 5].any() and estimator.name != "cov":
        assert fit.status == Status.SINGULAR
        assert "column 4" in str(caught[0].message)


# Limits


@every(also=["orthogonal"], also_slow=["mrcd"])
def test_iteration_limit(estimator):
    function = getattr(rx, estimator.function)
    if "max_iter" not in inspect.signature(function).parameters or estimator.name in (
        "mallows",
        "schweppe",
    ):
        pytest.skip("this estimator takes a fixed number of steps")
    table = np.random.default_rng(0).standard_t(2, size=(min(3000, estimator.most_rows), 3))
    fit = one_warning(estimator.on, table, max_iter=2, match="max_iter")
    assert fit.status == Status.MAX_ITER
    assert np.isfinite(estimate(fit)).all()


@every(lambda e: e.most_columns > 30, also=["orthogonal"])
def test_few_rows_for_the_columns(estimator):
    extra = int(estimator.is_regression)
    fit = quietly(estimator.on, normal(60, 30 + extra))
    assert np.isfinite(estimate(fit)).all()
    for n, p in [(31, 30), (5, 5), (0, 2)]:
        with pytest.raises(ValueError, match=f"at least {p + 2} rows"):
            estimator.on(normal(n, p + extra))


@every(lambda e: e.breakdown == "high" and e.most_columns > 30)
def test_too_few_rows_for_the_breakdown_point(estimator):
    one_warning(estimator.on, normal(14, 8), match="too few rows")


@pytest.mark.parametrize(
    "call",
    [
        lambda: rx.stahel_donoho(normal(300, 60), directions="all"),
        lambda: rx.stahel_donoho(normal(300, 60), directions="blocks"),
        lambda: rx.outlyingness(normal(30, 3), n_directions=10**12),
        lambda: rx.hbr_regression(np.arange(1e6), np.arange(1e6)),
        lambda: rx.repeated_median_regression(np.arange(2e6).reshape(-1, 2), np.arange(1e6)),
        lambda: rx.mm_regression(normal(30), normal(30), n_subsamples=10**12),
        lambda: rx.mcd(normal(30, 2), n_subsamples=10**12),
        lambda: rx.s_covariance(normal(600, 501)),
    ],
)
def test_refusal_states_the_limit(call):
    with pytest.raises(ValueError, match="limit"):
        call()


@every(lambda e: e.most_columns > 30, quick={"mm", "s_scatter", "mcd", "stahel_donoho"})
@pytest.mark.parametrize(("n", "p", "count"), [(100, 25, 40), (30, 5, 200)])
def test_share_of_clean_rows_flagged(estimator, n, p, count):
    fit = quietly(estimator.on, normal(count, n, p + estimator.is_regression, seed=16))
    assert 0.01 < fit.outliers(0.975).mean() < 0.045


# Missing values and forms of input


@every(also=["orthogonal"], also_slow=["multivariate", *WIDE])
@pytest.mark.parametrize("missing", ["nan", "inf", "mask"])
def test_missing_values(estimator, missing):
    complete = contaminated((45, 3))
    gone = np.zeros(complete.shape, bool)
    gone[[11, 20, 44], [0, 2, 1]] = True
    if missing == "mask":
        table = np.ma.masked_array(complete, gone)
    else:
        table = np.where(gone, float(missing), complete)
    with pytest.raises(ValueError, match="row 11"):
        estimator.on(table)
    kept = ~gone.any(axis=1)
    fit, deleted = estimator.on(table, nan_policy="omit"), estimator.on(complete[kept])
    assert_same(fit, deleted)
    assert_array_equal(np.isnan(fit.weights), ~kept)
    assert_array_equal(fit.outliers()[kept], deleted.outliers())
    assert not fit.outliers()[~kept].any()
    spoilt = one_warning(estimator.on, table, nan_policy="propagate")
    assert spoilt.status == Status.NON_FINITE
    assert np.isnan(estimate(spoilt)).all()


@every(also=LINES, also_slow=ALL_SPECIAL)
def test_ragged_stack(estimator):
    sizes = [min(300, estimator.most_rows), 12, 40, 2]
    table = contaminated((4, sizes[0], 3), share=0)
    for member, size in enumerate(sizes):
        table[member, size:] = np.nan
    fits = one_warning(estimator.on, table, nan_policy="omit")
    assert fits.status[3] == Status.SINGULAR
    for member, size in enumerate(sizes[:3]):
        assert_same(fits[member], estimator.on(table[member, :size]))


@every(also=LINES, also_slow=ALL_SPECIAL)
def test_forms_of_input(estimator):
    table = np.round(100 * contaminated((40, 3)))
    read_only = table.copy()
    read_only.flags.writeable = False
    strided = np.repeat(np.repeat(table, 2, axis=0), 2, axis=1)[::2, ::2]
    plain = estimator.on(table)
    for form in [table.astype(int), np.asfortranarray(table), strided, read_only]:
        assert_same(estimator.on(form), plain, 1e-9)
    for wrong in [table.astype(complex), table.astype(str)]:
        with pytest.raises(TypeError, match="real numbers"):
            estimator.on(wrong)


@every(lambda e: e.is_regression, also=["orthogonal"])
def test_forms_of_a_regression(estimator):
    x, y = contaminated((40, 2)).T
    plain = estimator(x[:, None], y)
    assert_same(estimator(x, y[:, None]), plain, 0)
    assert_same(estimator(list(x), list(y)), plain, 0)
    flags = np.arange(40) % 2 == 0
    assert_same(quietly(estimator, flags, y), quietly(estimator, flags * 1.0, y), 0)

    through_zero = estimator(x[4:], 2 * x[4:] + 0.01 * normal(36), fit_intercept=False)
    assert through_zero.intercept == 0
    assert_allclose(through_zero.params, [2], atol=0.02)
    location = estimator(np.empty((40, 0)), 5 + 0.01 * normal(40))
    assert_allclose(location.params, [5], atol=0.02)


@every(lambda e: not e.is_regression and e.name != "tyler")
def test_scatter_of_one_column(estimator):
    x = 5 + 2 * normal(2000)
    fit = estimator(x)
    assert_same(fit, estimator(x[:, None]), 0)
    assert_allclose(fit.location, [5], atol=0.5)


@every(also=["orthogonal"], also_slow=["multivariate", "ogk"])
def test_bad_members_leave_the_others_alone(estimator):
    count = 1000 if estimator.name in ("mm", "s_scatter") else 12
    clean = contaminated((count, 30, 3))
    table = clean.copy()
    table[3, 0, 0] = np.nan
    table[5, :, 1] = table[5, :, 0]
    table[7, 1:, -1] = table[7, 1:, 0]
    fits = one_warning(estimator.on, table)
    assert_array_equal(fits.status[[3, 5]], [Status.NON_FINITE, Status.SINGULAR])
    assert np.isnan(estimate(fits)[[3, 5]]).all()
    assert fits.status[7] == Status.EXACT_FIT
    others = np.delete(np.arange(count), [3, 5, 7])
    assert_same(fits[others], estimator.on(clean)[others])
    for member in (4, count - 1):
        assert_same(fits[member], estimator.on(clean[member]))


@every(
    lambda e: e.name in ("s", "mm", "cov", "s_scatter", "mm_scatter", "m", "lad", "cauchy"),
    also=["orthogonal"],
)
@pytest.mark.parametrize("n", [100, 3000])
def test_order_of_rows_does_not_change_a_smooth_optimum(estimator, n):
    table = contaminated((n, 4), share=0.35)
    shuffled = estimator.on(np.random.default_rng(0).permutation(table))
    for ordered in (table, table[::-1]):
        assert_same(estimator.on(ordered), shuffled, 1e-5)


@every(lambda e: e.breakdown == "high")
def test_sorted_outliers_are_found(estimator):
    n = min(3000, estimator.most_rows)
    table = contaminated((n, 3), share=0.3)
    if estimator.name == "hbr":  # its weights only decay, so near outliers still pull it
        table[: int(0.3 * n)] *= 30
    for step in (1, -1):
        flags = estimator.on(table[::step]).outliers()[::step]
        assert flags[: int(0.3 * n)].all()
        assert flags[int(0.3 * n) :].mean() < 0.05


@pytest.mark.parametrize("estimator", [BY_NAME[name] for name in LINES], ids=LINES)
@pytest.mark.parametrize(("n", "p", "signal"), [(10, 1, 3), (30, 1, 0.5), (30, 5, 3), (100, 2, 1)])
def test_share_of_clean_rows_flagged_with_errors_in_x(estimator, n, p, signal):
    rng = np.random.default_rng(n)
    true = signal * rng.normal(size=(4000 // n, n, p))
    X, y = true + rng.normal(size=true.shape), true.sum(axis=-1) + rng.normal(size=true.shape[:2])
    assert 0.012 < quietly(estimator, X, y).outliers().mean() < 0.04
