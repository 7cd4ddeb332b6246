"""Standard errors, intervals and diagnostics against the papers and plain formulas."""

import functools

import numpy as np
import pytest
from scipy import integrate, stats

import robust_xp as rx
from robust_xp._inference.covariance import factored_covariance
from tests.helpers.inference_cases import BIWEIGHT, design, sample


def errors(covariance):
    return np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))


def correlations(covariance):
    return (covariance / np.outer(errors(covariance), errors(covariance)))[np.tril_indices(4, -1)]


def normal_mean(function):
    return 2 * integrate.quad(lambda u: function(u) * stats.norm.pdf(u), 0, 9, limit=200)[0]


@functools.cache
def hbk_fit(first_row):
    hbk = rx.datasets.hbk()
    return rx.cov_regression(hbk.X[first_row:], hbk.y[first_row:])


@pytest.mark.parametrize(
    ("first_row", "stderr", "correlation"),
    [
        (0, [0.226, 0.079, 0.078, 0.077], [-0.360, -0.635, -0.009, -0.386, -0.316, -0.086]),
        (14, [0.253, 0.087, 0.088, 0.082], [-0.328, -0.672, -0.020, -0.371, -0.354, -0.058]),
    ],
)
def test_croux_table_3(first_row, stderr, correlation):
    fit = hbk_fit(first_row)
    np.testing.assert_allclose(errors(fit.cov_params("sandwich")), stderr, atol=6e-4)
    np.testing.assert_allclose(correlations(fit.cov_params("sandwich")), correlation, atol=1e-3)


@pytest.mark.parametrize(
    ("first_row", "scale", "stderr", "correlation"),
    [
        (0, 0.675, [0.297, 0.102, 0.101, 0.111], [-0.538, -0.457, -0.028, -0.572, 0.063]),
        (14, 0.589, [0.231, 0.080, 0.079, 0.089], [-0.530, -0.461, -0.002, -0.534, 0.003]),
    ],
)
def test_croux_table_4(first_row, scale, stderr, correlation):
    fit = hbk_fit(first_row)
    given = factored_covariance(fit._record, "normal", error_scale=np.asarray(scale)).matrix()
    np.testing.assert_allclose(errors(given), stderr, atol=1.4e-3)
    np.testing.assert_allclose(correlations(fit.cov_params("normal"))[:5], correlation, atol=1e-3)
    # The paper does not give its A-estimator's constants. Ours is within 3% of the scale implied.
    np.testing.assert_allclose(errors(fit.cov_params("normal")), errors(given), rtol=0.06)


def test_croux_influence_and_studentized_residuals():
    fit, X = hbk_fit(0), design(rx.datasets.hbk().X)
    r, n = fit.residuals, len(X)
    t, c2 = fit.initial.distances**2, fit.initial._details.c**2
    w, w_prime = np.maximum(1 - t / c2, 0) ** 2, -2 / c2 * np.maximum(1 - t / c2, 0)
    S = fit.initial.covariance
    inverse = np.linalg.inv(X.T * (w + 2 * w_prime * r**2 * np.linalg.inv(S)[-1, -1]) @ X)
    np.testing.assert_allclose(
        fit.empirical_influence, n * X @ inverse * (w * r)[:, None], atol=1e-9
    )

    u = r / (9 * np.median(np.abs(r)))
    near, v = r[np.abs(u) < 1], u[np.abs(u) < 1] ** 2
    variance = len(near) * np.sum(near**2 * (1 - v) ** 4) / np.sum((1 - v) * (1 - 5 * v)) ** 2
    hat = X @ inverse @ X.T * w
    expected = r / np.sqrt(variance * np.sum((np.eye(n) - hat) ** 2, axis=1))
    np.testing.assert_allclose(fit.studentized_residuals, expected, rtol=1e-8)
    assert np.flatnonzero(np.abs(expected) > 2.5).tolist() == list(range(10))


def test_r_squared_is_that_of_r():
    # summary(lmrob(...))$r.squared
    calls, hbk = rx.datasets.telephone(), rx.datasets.hbk()
    assert rx.mm_regression(calls.X, calls.y).r_squared == pytest.approx(0.969227, abs=1e-5)
    assert rx.mm_regression(hbk.X, hbk.y).r_squared == pytest.approx(0.039755, abs=1e-5)


@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.lts_regression, rx.lad_regression])
def test_r_squared_estimates_the_share_of_variance(estimator):
    X, y = sample(3000)
    assert estimator(X, y + 0.7 * X.sum(axis=1)).r_squared == pytest.approx(2 / 3, abs=0.04)


def test_the_theorems_of_rousseeuw_and_yohai_hold_in_a_large_sample():
    X, y = sample(20_000)
    mm = rx.mm_regression(X, y, n_subsamples=20)
    for fit in (mm, mm.initial):
        c = float(fit._details.c)
        variance = normal_mean(lambda u, c=c: BIWEIGHT.psi(u, c) ** 2)
        variance /= normal_mean(lambda u, c=c: BIWEIGHT.psi_prime(u, c)) ** 2
        for kind in ("sandwich", "iid", "normal"):
            found = errors(fit.cov_params(kind))
            np.testing.assert_allclose(found, np.sqrt(variance / len(y)), rtol=0.06, err_msg=kind)
    variance = normal_mean(lambda u: (BIWEIGHT.rho(u, c) - 0.5) ** 2)
    variance /= normal_mean(lambda u: u * BIWEIGHT.psi(u, c)) ** 2
    assert mm.initial.scale_stderr == pytest.approx(np.sqrt(variance / len(y)), rel=0.02)
    assert mm.scale_stderr == pytest.approx(mm.initial.scale_stderr, rel=1e-3)


@pytest.mark.slow
def test_huber_standard_errors_are_those_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    X, y = sample()
    fit = rx.m_regression(X, y)
    norm = sm.robust.norms.HuberT(float(fit._details.c))
    peer = sm.RLM(y, design(X), norm).fit(
        start_scale=float(fit.scale), update_scale=False, tol=1e-12
    )
    np.testing.assert_allclose(fit.cov_params("iid").diagonal() ** 0.5, peer.bse, rtol=1e-5)


@pytest.mark.parametrize("kind", ["mallows", "schweppe", "krasker_welsch"])
def test_gm_sandwich_from_numerical_derivatives(kind):
    X, y = sample()
    X[:5] *= 4
    fit = rx.gm_regression(X, y, kind=kind)
    w, c, loss = fit._details.leverage_weights, fit._details.c, fit._method.loss

    def scores(params):
        u = (y - design(X) @ params) / fit.scale
        return design(X) * (w * loss.psi(u if kind == "mallows" else u / w, c))[:, None]

    steps = 1e-7 * np.eye(3)
    bread = (
        np.array([(scores(fit.params + h) - scores(fit.params - h)).sum(0) for h in steps]) / 2e-7
    )
    influence = scores(fit.params) @ np.linalg.inv(bread)
    next_step = influence.sum(axis=0)
    expected = (influence.T @ influence + np.outer(next_step, next_step)) * 80 / 77
    np.testing.assert_allclose(fit.cov_params("sandwich"), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        rx.mm_regression,
        rx.cov_regression,
        functools.partial(rx.cov_regression, fit_intercept=False),
        functools.partial(rx.cov_regression, scatter=rx.mm_covariance),
        functools.partial(rx.cov_regression, scatter=rx.m_covariance),
    ],
)
def test_influence_values_predict_the_deletion_of_a_row(estimator):
    X, y = sample(1500)
    X, y = X + 1, y - 0.4  # through the origin
    fit = estimator(X, y)
    influence = fit.empirical_influence
    rows = np.argsort(-np.linalg.norm(influence, axis=1))[[0, 50, 200]]
    without = np.tile(y, (3, 1))
    without[np.arange(3), rows] = np.nan
    moves = (fit.params - estimator(X, without, nan_policy="omit").params) * len(y)
    gaps = np.linalg.norm(moves - influence[rows], axis=1)
    assert np.all(gaps < 0.2 * np.linalg.norm(moves, axis=1))


def test_reweighted_lts_has_least_squares_as_a_kind_and_widens_it_as_another():
    X, y = sample()
    y[:8] += 20
    fit = rx.lts_regression(X, y)
    kept = design(X)[fit.weights == 1]
    plain = fit.scale**2 * np.linalg.inv(kept.T @ kept)
    np.testing.assert_allclose(fit.cov_params("least_squares"), plain, rtol=1e-9)

    c, q = stats.norm.ppf([0.9875, 0.75])
    raw = 1 / stats.chi2.cdf(q**2, 3)
    passed_on = 2 * c * stats.norm.pdf(c)

    def influence(u):
        return u * ((u < c) + passed_on * raw * (u < q)) / 0.975

    variance = (
        2 * integrate.quad(lambda u: influence(u) ** 2 * stats.norm.pdf(u), 0, c, points=[q])[0]
    )
    np.testing.assert_allclose(fit.cov_params("normal"), plain * 0.975 * variance, rtol=1e-4)

    leverage = np.sum(design(X) @ plain * design(X), axis=1) / fit.scale**2
    spread = fit.scale * np.sqrt(np.where(fit.weights == 1, 1 - leverage, 1 + leverage))
    np.testing.assert_allclose(fit.studentized_residuals, fit.residuals / spread, rtol=1e-9)


def test_regression_from_the_mcd_is_widened_for_the_share_of_regular_rows_kept():
    X, y = sample(200)
    y[:30] += 50
    fit, dim = rx.cov_regression(X, y, scatter=rx.mcd), 3
    kept = fit.weights == 1
    regular = fit.initial.distances**2 < stats.chi2.ppf(0.9999, dim)
    c = stats.chi2.ppf(0.9999 * kept.sum() / regular.sum(), dim)
    q = stats.chi2.ppf(0.5, dim)

    def widening(dof):
        inside, moment = stats.chi2.cdf(c, [dof, dof + 2])
        raw = (1 - moment / inside) / stats.chi2.cdf(q, dof + 2)
        return inside * stats.chi2.expect(
            lambda t: t / dof * (1 / inside + raw * (t < q)) ** 2, (dof,), ub=c, points=[q]
        )

    found, plain = fit.cov_params("normal"), fit.cov_params("least_squares")
    np.testing.assert_allclose(found[1:, 1:], plain[1:, 1:] * widening(dim + 2), rtol=1e-3)
    centre = design(X)[kept].mean(axis=0)
    ratio = (centre @ found @ centre) / (centre @ plain @ centre)
    assert ratio == pytest.approx(widening(dim), rel=1e-3)


@pytest.mark.slow
def test_coverage_of_regression_from_the_mcd_and_of_the_bootstrap_of_an_s_fit():
    Z = np.random.default_rng(0).standard_normal((600, 200, 5))
    X, y = Z[..., :4], Z[..., 4]
    from_mcd = rx.cov_regression(X, y, scatter=rx.mcd)
    for result in (from_mcd, rx.bootstrap(rx.s_regression(X, y), n_resamples=199)):
        assert 0.935 < np.mean(np.prod(result.conf_int(), axis=-1) < 0) < 0.97


def test_lad_variance_is_that_of_a_median():
    X, y = sample(5000)
    np.testing.assert_allclose(rx.lad_regression(X, y).stderr, np.sqrt(np.pi / 2 / 5000), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_hbr_standard_errors_match_the_spread_of_its_estimates(fit_intercept):
    X, y = sample(50, 1, stack=(300,))
    fit = rx.hbr_regression(X + 1, y - 0.7, fit_intercept=fit_intercept, n_subsamples=30)
    np.testing.assert_allclose(fit.stderr.mean(axis=0), fit.params.std(axis=0), rtol=0.15)


def test_everything_rests_on_one_covariance():
    fit = rx.mm_regression(*sample())
    covariance, df = fit.cov_params(), [fit.test(row).denominator_df for row in np.eye(3)]
    np.testing.assert_array_equal(covariance, covariance.T)
    np.testing.assert_allclose(fit.stderr, errors(covariance))
    np.testing.assert_allclose(fit.tvalues, fit.params / fit.stderr)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(fit.tvalues), df))
    ends = stats.t.ppf([[0.05], [0.95]], df, fit.params, fit.stderr)
    np.testing.assert_allclose(fit.conf_int(0.9), ends.T)


@pytest.mark.parametrize("name", ["sandwich", "iid", "normal"])
def test_the_plain_kinds_have_n_less_k_degrees_of_freedom(name):
    fit, new = rx.mm_regression(*sample()), np.array([[0.0, 0.0], [3.0, -9.0]])
    covariance, ends = fit.cov_params(name), stats.t(77).ppf([0.05, 0.95])
    expected = fit.params[:, None] + np.outer(errors(covariance), ends)
    np.testing.assert_allclose(fit.conf_int(0.9, kind=name), expected)
    variances = np.sum(design(new) @ covariance * design(new), axis=1)
    for kind, extra in [("confidence", 0), ("prediction", fit.scale**2)]:
        expected = fit.predict(new)[:, None] + np.outer(np.sqrt(variances + extra), ends)
        found = fit.predict_interval(new, kind=kind, level=0.9, cov_kind=name)
        np.testing.assert_allclose(found, expected)


def test_mm_covariance_is_positive_definite_in_tiny_samples():
    X, y = sample(10, 2, stack=(400,))
    y[:, :2] += 4
    assert np.linalg.eigvalsh(rx.mm_regression(X, y).cov_params()).min() > 0


def test_bad_options_are_named():
    fit = rx.mm_regression(*sample())
    with pytest.raises(
        ValueError, match="kind must be one of 'adjusted', 'cluster', 'hac', 'sandwich', 'iid'"
    ):
        fit.cov_params("hc3")
    with pytest.raises(ValueError, match="level must be"):
        fit.conf_int(95)
    with pytest.raises(ValueError, match="kind must be one of 'confidence'"):
        fit.predict_interval([[0, 0]], kind="tolerance")
    with pytest.raises(ValueError, match="S or MM"):
        _ = rx.lts_regression(*sample()).scale_stderr
    with pytest.raises(ValueError, match="no smooth estimating equation"):
        _ = rx.lts_regression(*sample()).empirical_influence


@pytest.mark.slow
@pytest.mark.parametrize("df", [np.inf, 3])
def test_intervals_cover_and_tests_hold_their_size(df):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((2000, 200, 3))
    y = rng.standard_normal((2000, 200)) if df == np.inf else rng.standard_t(df, (2000, 200))
    full, reduced = (rx.mm_regression(x, y, n_subsamples=50) for x in (X, X[..., :1]))
    for fit, kind in [(full, None), (full.initial, "iid")]:
        assert 0.93 <= np.mean(np.prod(fit.conf_int(kind=kind), axis=-1) < 0) <= 0.97
        assert 0.03 <= np.mean(rx.compare(reduced, fit, kind=kind).pvalue < 0.05) <= 0.07
    # The default tests of an S fit are conservative, but not through errors that are too large.
    assert np.mean(rx.compare(reduced, full.initial).pvalue < 0.05) <= 0.05
    assert np.mean(full.initial.stderr) == pytest.approx(np.std(full.initial.params), rel=0.1)
    assert 0.03 <= np.mean(rx.compare(reduced, full, test="deviance").pvalue < 0.05) <= 0.07
    assert full.scale_stderr.mean() == pytest.approx(full.scale.std(), rel=0.06)
