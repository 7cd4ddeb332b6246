"""OGK, MRCD and PCA: what all three share, and then each against something independent."""

import functools
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from robust_xp import Status
from tests.helpers.backends import host
from tests.helpers.catalogue import normal
from tests.helpers.r_comparisons import regularized

FUNCTIONS = {"ogk": rx.ogk, "mrcd": rx.mrcd, "pca": functools.partial(rx.pca, n_components=2)}
each = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
both_shapes = pytest.mark.parametrize("shape", [(50, 4), (20, 30)], ids=["tall", "wide"])


def factors(*shape, seed=0, n_bad=0):
    """Normal rows with two common factors. The first `n_bad` are far off them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape)
    X += rng.normal(size=(*shape[:-1], 2)) @ rng.normal(size=(*shape[:-2], 2, shape[-1]))
    X[..., :n_bad, :] += 20 * (-1) ** np.arange(shape[-1])
    return X


def estimates(fit):
    if isinstance(fit, rx.PCAFit):
        return [host(x) for x in (fit.center, fit.components, fit.explained_variance)]
    return [host(fit.location), host(fit.covariance)]


def assert_same(first, second, tolerance=1e-7):
    for one, other in zip(estimates(first), estimates(second), strict=True):
        assert_allclose(one, other, rtol=tolerance, atol=tolerance)


# Shared


@each
@both_shapes
@pytest.mark.parametrize("backend", ["strict", "torch", "cupy"], indirect=True)
def test_backends_agree(backend, function, shape):
    check_backend(backend, function, function, shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape"), [("ogk", (50, 4)), ("mrcd", (20, 30)), ("pca", (20, 30))]
)
@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_under_jit(backend, name, shape):
    jit, function = pytest.importorskip("jax").jit, FUNCTIONS[name]
    check_backend(backend, jit(functools.partial(function, nan_policy="omit")), function, shape)


def check_backend(backend, run, function, shape):
    X = factors(2, *shape, n_bad=3)
    X[1, -2:] = np.nan
    options = {"nan_policy": "omit"} if run is function else {}
    fit, expected = run(backend.array(X), **options), function(X, nan_policy="omit")
    assert backend.owns(fit.weights)
    assert_same(fit, expected)
    assert_array_equal(host(fit.outliers()), expected.outliers())


@each
@both_shapes
def test_float32(function, shape):
    X = factors(*shape, n_bad=3)
    fit = function(X.astype(np.float32))
    assert {x.dtype for x in estimates(fit)} == {np.dtype(np.float32)}
    assert_same(fit, function(X), 5e-3)
    assert fit.outliers()[:3].all()


@each
@both_shapes
@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_one_huge_value(function, shape, dtype, huge):
    X, fits = factors(*shape).astype(dtype), []
    for value in (1e6, huge):
        X[5, 1] = value
        fits.append(function(X))
    assert_same(*fits, 5e-3)
    assert fits[1].outliers(simultaneous=True)[5]


@each
@both_shapes
@pytest.mark.parametrize("unit", [1e-100, -1e100])
def test_shifts_and_units(function, shape, unit):
    X = factors(*shape, n_bad=3)
    plain, fit = function(X), function(unit * (X + 100))
    assert_allclose(estimates(fit)[0] / unit - 100, estimates(plain)[0], atol=1e-6)
    assert_allclose(estimates(fit)[-1] / unit**2, estimates(plain)[-1], atol=1e-6)
    assert_array_equal(fit.outliers(), plain.outliers())


@each
@both_shapes
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_variances_out_of_range_are_refused(function, shape, unit):
    with pytest.raises(ValueError, match="Rescale"):
        function(unit * factors(*shape))


@each
def test_a_ragged_stack_has_the_fits_of_its_members(function):
    sizes, X = [70, 30, 16, 9, 2], factors(5, 70, 12, n_bad=1)
    for member, size in enumerate(sizes):
        X[member, size:] = np.nan
    with pytest.warns(rx.FitWarning, match="1 SINGULAR"):
        fits = function(X, nan_policy="omit")
    for member, size in enumerate(sizes[:-1]):
        alone = function(X[member, :size])
        assert_same(fits[member], alone)
        for simultaneous in (False, True):
            flags = fits.outliers(0.7, simultaneous)[member]
            assert_array_equal(flags, np.pad(alone.outliers(0.7, simultaneous), (0, 70 - size)))
        assert np.isnan(fits.weights[member, size:]).all()


@each
@both_shapes
def test_bad_members_leave_the_others_alone(function, shape):
    X = factors(4, *shape)
    X[1, 3, 2], X[2, 2:] = np.inf, X[2, 2]
    with pytest.raises(ValueError, match="row 3"):
        function(X[1])
    with pytest.warns(rx.FitWarning) as caught:
        fits = function(X)
    assert len(caught) == 1
    assert np.isnan(estimates(fits[1])[0]).all()
    assert fits.status[1] == Status.NON_FINITE
    assert fits.status[2] != Status.OK
    assert_same(fits[3], function(X[3]))


@each
@both_shapes
def test_most_rows_at_one_point(function, shape):
    X, n_off = factors(*shape), shape[0] // 5
    X[n_off:] = X[-1]
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = function(X)
    assert_allclose(estimates(fit)[0], X[-1], atol=1e-12)
    assert_array_equal(estimates(fit)[-1], 0)
    assert_array_equal(fit.outliers(), np.arange(shape[0]) < n_off)


@each
@pytest.mark.parametrize(("count", "n", "p"), [(100, 30, 5), (20, 100, 25), (25, 30, 50)])
def test_false_alarms(function, count, n, p):
    fits = function(factors(count, n, p, seed=3))
    assert 0.01 < fits.outliers().mean() < 0.045
    assert fits.outliers(simultaneous=True).any(axis=-1).mean() <= 0.2


@each
@pytest.mark.parametrize("shape", [(10, 100, 10), (10, 40, 60)])
def test_a_fifth_of_far_rows_is_found(function, shape):
    n_bad = shape[1] // 5
    flags = function(factors(*shape, n_bad=n_bad)).outliers()
    assert flags[:, :n_bad].all()
    assert flags[:, n_bad:].mean() < 0.06


@each
def test_frames_groups_and_pickles(function):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(factors(40, 25, n_bad=2), index=np.arange(40) + 100).add_prefix("v")
    fit = pickle.loads(pickle.dumps(function(frame)))
    assert fit.outliers().loc[[100, 101]].all()
    assert list(fit.to_frame()["term"]) == fit.names == list(frame)
    assert_array_equal(fit.to_frame("rows")["outlier"], fit.outliers())
    assert "100, 101" in str(fit.summary())
    assert "n=40, p=25" in repr(fit)
    groups = rx.by_group(function, frame, groups=np.arange(40) >= 24)
    assert_same(groups[True], function(frame[24:]))
    assert "a stack of 2" in str(groups.fits.summary())


@pytest.mark.parametrize(
    ("function", "shape"),
    [(rx.ogk, (9, 1001)), (rx.mrcd, (9, 5001)), (rx.mrcd, (1001, 1001)), (rx.pca, (5001, 5001))],
)
def test_limits(function, shape):
    with pytest.raises(ValueError, match="the limits are"):
        function(np.broadcast_to(0.0, shape))


@pytest.mark.parametrize("shape", [(20, 30), (600, 501)])
def test_other_estimators_point_here(shape):
    with pytest.raises(ValueError, match=r"rx\.ogk.*rx\.mrcd.*rx\.pca"):
        rx.mcd(np.zeros(shape))


@pytest.mark.parametrize("function", [rx.ogk, rx.mrcd])
@both_shapes
def test_scatters(function, shape):
    X = factors(*shape, n_bad=2)
    fit = function(X)
    deviations = X - fit.location
    squares = np.sum(deviations * np.linalg.solve(fit.covariance, deviations.T).T, axis=1)
    assert_allclose(fit.distances**2, squares, rtol=1e-6)
    assert_allclose(fit.mahalanobis(X), fit.distances)
    assert fit.objective == pytest.approx(np.linalg.slogdet(fit.covariance)[1])
    units = np.logspace(-8, 8, shape[1])
    assert_allclose(function(X * units).distances, fit.distances, rtol=1e-6)
    X[:, 2:4] = 0.1
    with pytest.raises(ValueError, match="constant in column 2"):
        function(X)


# OGK


def test_reweighted_ogk_is_consistent_and_keeps_the_papers_rows():
    X = np.random.default_rng(0).normal(size=(20_000, 3)) @ np.triu(np.ones((3, 3)))
    fit = rx.ogk(X)
    squares, law = fit.initial.distances**2, stats.chi2(3)
    kept = squares <= np.median(squares) * law.ppf(0.9) / law.median()
    assert_array_equal(fit.weights, kept)
    assert_allclose(fit.location, X[kept].mean(axis=0))
    assert_allclose(fit.covariance, np.cov(X.T), rtol=0.04)


@pytest.mark.parametrize("reweight", [False, True])
def test_ogk_with_most_rows_tied_in_a_column(reweight):
    X = factors(60, 3)
    X[:40, 1] = 0.3
    with pytest.warns(rx.FitWarning, match="column 1"):
        fit = rx.ogk(X, reweight=reweight)
    assert fit.status == Status.EXACT_FIT
    assert_array_equal(np.isfinite(fit.distances), np.arange(60) < 40)
    assert fit.outliers()[40:].all()


# MRCD


@pytest.mark.parametrize("p", [3, 20])
def test_mrcd_against_every_subset(p):
    X = factors(12, p, n_bad=1)
    fit = rx.mrcd(X, regularization=0.3)
    matrices = [regularized(X, rows, 0.3) for rows in itertools.combinations(range(12), 9)]
    assert_allclose(fit.covariance, matrices[np.linalg.slogdet(matrices)[1].argmin()])


def test_mrcd_past_500_columns_is_well_conditioned():
    X = factors(30, 600, n_bad=4)
    X[:, 7], X[:, 8] = np.arange(30) % 9 == 5, X[:, 9]
    fit, units = rx.mrcd(X), rx.qn(X.T)
    units[7] = 1
    assert 35 < np.linalg.cond(fit.covariance / np.outer(units, units)) < 65
    assert not fit.weights[:4].any()


def test_mrcd_options():
    X = factors(200, 5)
    assert rx.mrcd(X, breakdown=0.4).weights.sum() == 120
    assert rx.mrcd(X, breakdown=1e-9).weights.all()
    assert rx.mcd(X).regularization == 0
    with pytest.warns(rx.FitWarning, match="max_iter"):
        rx.mrcd(X, max_iter=1)
    with pytest.raises(ValueError, match="regularization must be"):
        rx.mrcd(X, regularization=0)


# PCA


def test_tall_pca_is_that_of_the_recommended_covariance():
    X = factors(200, 6, n_bad=20)
    fit, scatter = rx.pca(X), rx.covariance(X)
    assert_allclose(fit.components.T * fit.explained_variance @ fit.components, scatter.covariance)
    assert_allclose(fit.score_distances, scatter.distances)
    assert_array_equal(fit.outliers(), scatter.outliers())
    assert not fit.orthogonal_distances.any()
    graded = rx.pca(X * np.logspace(-5, 5, 6))
    assert_allclose(graded.score_distances, scatter.distances, rtol=1e-4)


@pytest.mark.parametrize("shape", [(40, 2000), (300, 80)])
def test_robpca_is_the_classical_pca_of_the_rows_it_keeps(shape):
    X = factors(*shape, n_bad=shape[0] // 3)
    fit = rx.pca(X, 3)
    kept = X[fit.weights > 0]
    assert not fit.weights[: shape[0] // 3].any()
    assert len(kept) >= 0.63 * shape[0]
    _, sizes, axes = np.linalg.svd(kept - kept.mean(axis=0), full_matrices=False)
    assert_allclose(np.abs(fit.components @ axes[:3].T), np.eye(3), atol=1e-8)
    assert_allclose(fit.explained_variance, sizes[:3] ** 2 / (len(kept) - 1), rtol=0.01)
    assert_allclose(fit.explained_variance_ratio, sizes[:3] ** 2 / np.sum(sizes**2))
    assert_allclose(fit.transform(X), fit.scores)
    rest = X - fit.center - fit.scores @ fit.components
    assert_allclose(fit.orthogonal_distances, np.linalg.norm(rest, axis=1))
    assert_allclose(fit.score_distances**2, np.sum(fit.scores**2 / fit.explained_variance, axis=1))


@pytest.mark.parametrize("p", [5, 100])
def test_pca_of_data_in_a_plane(p):
    rng = np.random.default_rng(0)
    X = 3 + rng.normal(size=(60, 2)) @ rng.normal(size=(2, p))
    X[:, 0] = 7
    X[:5, 1] += 0.01
    fit = rx.pca(X, 2)
    assert_array_equal(fit.orthogonal_distances > 0, np.arange(60) < 5)
    assert fit.outliers()[:5].all()
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = rx.pca(X, 4)
    assert_array_equal(fit.explained_variance[2:], 0)
    assert fit.outliers()[:5].all()
    assert fit.outliers()[5:].mean() < 0.1


def test_the_number_of_components():
    assert [len(rx.pca(factors(*s)).components) for s in [(60, 4), (60, 30), (20, 90)]] == [
        4,
        10,
        4,
    ]
    for k, message in [(0, "at least 1"), (5, "at most 4"), (0.9, "integer")]:
        with pytest.raises(ValueError, match=message):
            rx.pca(factors(60, 4), k)


def test_plots():
    figure = pytest.importorskip("matplotlib.figure").Figure
    X = factors(40, 60, n_bad=4)
    fit = rx.pca(X, 2)
    ax = rx.plot.pca_distances(fit, ax=figure().subplots())
    assert {text.get_text() for text in ax.texts} == set(map(str, np.flatnonzero(fit.outliers())))
    assert (ax.lines[1].get_xdata()[0], ax.lines[0].get_ydata()[0]) == fit.cutoffs()
    ax = rx.plot.scree(fit, ax=figure().subplots())
    assert_array_equal(ax.lines[0].get_ydata(), fit.explained_variance)
    assert rx.plot.pca_distances(rx.pca(X[:, :3]), ax=figure().subplots()).get_xlabel() == "Row"
    scatter = rx.mrcd(X)
    ax = rx.plot.distances(scatter, ax=figure().subplots())
    clean = ax.collections[0].get_offsets()[:, 1]
    assert clean.max() < ax.lines[0].get_ydata()[0] < 1.3 * clean.max()
    with pytest.raises(TypeError, match="PCAFit"):
        rx.plot.scree(scatter)


@pytest.mark.parametrize("name", ["mrcd", "ogk", "pca"])
@pytest.mark.parametrize("copies", [2, 3])
def test_replicates_draw_no_false_flags(name, copies):
    samples = normal(21, 3) @ normal(3, 60, seed=1) + normal(21, 60, seed=2)
    samples[-1] += 8 * normal(60, seed=3)
    X = samples.repeat(copies, axis=0) + 0.1 * normal(21 * copies, 60, seed=4)
    flags = getattr(rx, name)(X, *([3] if name == "pca" else [])).outliers()
    assert flags[-copies:].all() and flags[:-copies].mean() <= 0.15


@pytest.mark.parametrize("decimals", [0, 1, 2])
def test_rounded_shares_draw_no_false_flags(decimals):
    shares = 100 * np.random.default_rng(0).dirichlet([20, 30, 25, 25], 300)
    shares[0] *= 1.1
    shares = shares.round(decimals)
    fit = rx.pca(shares[:200], 3)
    assert fit.outliers()[0] and fit.outliers().mean() < 0.05
    assert fit.predict_outliers(shares[200:]).mean() < 0.05


def test_the_default_components_count_only_the_rows_in_use():
    X = normal(2, 50, 60)
    X[0, 30:] = np.nan
    assert_allclose(rx.pca(X[0], nan_policy="omit").components, rx.pca(X[0, :30]).components)
    with pytest.warns(rx.FitWarning, match="from 6 to 10 components"):
        rx.pca(X, nan_policy="omit")


def test_groups_may_differ_in_their_default_components():
    pytest.importorskip("pandas")
    X = normal(115, 20)
    fits = rx.by_group(rx.pca, X, groups=np.arange(115) >= 100)
    assert_allclose(fits[True].components, rx.pca(X[100:]).components, atol=1e-8)
    assert fits.to_frame()["PC10"].isna().sum() == 20
    assert_array_equal(fits.fits.outliers()[1, :15], rx.pca(X[100:]).outliers())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_pca_takes_rounded_shares_for_no_exact_fit(dtype):
    shares = (100 * np.random.default_rng(1).dirichlet([20, 30, 25, 25], 200)).round(1)
    shares[0, 0] += 1  # ten steps off the sum
    fit = rx.pca(shares.astype(dtype))
    assert fit.status == rx.Status.OK
    assert fit.explained_variance[-1] == pytest.approx(0.1**2 / 12, rel=1e-3)
    assert fit.outliers()[0]
    assert fit.outliers().mean() < 0.08


def test_pca_names_the_column_of_an_exact_fit():
    X = np.random.default_rng(0).normal(size=(100, 3)).round(1)
    X[:, 1] = np.arange(100) < 20
    with pytest.warns(rx.FitWarning, match="hyperplane in column 1"):
        assert rx.pca(X).status == rx.Status.EXACT_FIT


def test_pca_takes_no_binary_columns_for_rounding():
    rng = np.random.default_rng(0)
    X = np.c_[
        (5 * rng.normal(size=(20, 120, 3))).round(1).reshape(-1, 3), rng.random((2400, 3)) < 0.1
    ]
    with pytest.warns(rx.FitWarning, match="20 EXACT_FIT"):
        rx.pca(X.reshape(20, 120, 6))
