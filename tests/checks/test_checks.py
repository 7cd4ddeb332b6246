"""The checks of a fit: how they are shown, what they find, and that clean fits pass."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp._backend import to_host
from robust_xp._checks.steps import Fitted, step_scores
from robust_xp._workflows.groups.stacks import RaggedStack
from tests.helpers import backends
from tests.helpers.catalogue import normal, quietly


def clustered(count, n=50, p=5, seed=0):
    """A fifth of the rows lie near x0 = 5, y = 12, and all true slopes are 0."""
    X, y = normal(count, n, p, seed=seed), normal(count, n, seed=seed + 1)
    X[:, : n // 5] *= 0.1
    X[:, : n // 5, 0] += 5
    y[:, : n // 5] = 12 + 0.1 * y[:, : n // 5]
    return X, y


def two_peaked(count, n=40):
    rng = np.random.default_rng(1)
    return np.arange(n) < 12, 0.3 * rng.normal(size=(count, n)) + 3 * (
        rng.random((count, n)) < 0.35
    )


def faulty_regressions():
    """Members with a leverage cluster, a split level, two peaks, rounding, no fit and no fault."""
    X, y = normal(6, 50, 5, seed=2), normal(6, 50, seed=3)
    X[0], y[0] = (x[CAPTURED] for x in clustered(4))
    X[1:4, :, 1] = np.arange(50) < np.array([[4], [12], [25]])
    y[1, :2] += 20
    y[2, np.r_[:8, 40:50]] += 15
    y[3] = np.round(0.5 * y[3])
    y[4, 0] = np.nan
    return X, y


def faulty_scatters():
    X = normal(4, 100, 6)
    X[0, :30] += 9
    X[1, :, 5] = X[1, :, :2].sum(axis=-1).round(5)
    X[2, :25] *= 0.05
    return X


CAPTURED = int(np.argmax(rx.mm_regression(*clustered(4)).coef[:, 0]))


def marked(fit):
    return {name: np.flatnonzero(to_host(x)).tolist() for name, x in fit.checks().items()}


def test_each_member_is_marked_as_it_is_alone():
    X, y = faulty_regressions()
    fits = quietly(rx.mm_regression, X, y)
    found = marked(fits)
    assert found["leverage_cluster"] == [0]
    assert 1 in found["split_level"]
    assert found["two_peaks"] == [2]
    assert found["rounded_response"] == [3]
    assert_array_equal(fits.suspect, [True] * 4 + [False] * 2)
    for i in 0, 1, 2, 3, 5:
        alone = quietly(rx.mm_regression, X[i], y[i])
        assert alone.checks() == {name: i in members for name, members in found.items()}
    square = quietly(rx.mm_regression, X.reshape(2, 3, 50, 5), y.reshape(2, 3, 50))
    assert marked(square) == marked(pickle.loads(pickle.dumps(fits))) == found


def test_a_stacks_summary_and_tables_show_them():
    fits = quietly(rx.mm_regression, *faulty_regressions())
    text = " ".join(str(fits.summary()).split())
    assert "suspect 4 of 6 fits" in text
    assert "leverage_cluster marks 1 of 6 fits; see checks(). In fit[0], a cluster" in text
    table = fits.to_frame("fits")
    assert list(table) == ["member", "status", "n_rows", "scale", "suspect", *fits.checks()]
    assert list(table.status[3:]) == ["EXACT_FIT", "NON_FINITE", "OK"]
    assert list(table.n_rows[3:]) == [50, 0, 50]
    assert_array_equal(fits.to_frame().suspect, fits.suspect.repeat(6))
    pd.testing.assert_frame_equal(fits[0].to_frame("fits"), table.iloc[:1, 1:])


@pytest.mark.parametrize(
    "estimator", [rx.pca, rx.mrcd, lambda X: rx.multivariate_regression(X[..., :2], X[..., 2:])]
)
def test_every_kind_of_fit_has_them(estimator):
    fits = estimator(normal(2, 40, 4))
    assert_array_equal(fits.suspect, [False, False])
    assert len(fits.to_frame("fits")) == 2
    assert not fits[0].to_frame("fits").suspect.item()


def test_groups_windows_and_grids():
    X, y = (x[CAPTURED] for x in clustered(4))
    X, y = np.r_[X, normal(400, 5, seed=5)], np.r_[y, normal(400, seed=6)]
    groups = quietly(rx.by_group, rx.mm_regression, X, y, groups=np.r_[["a"] * 50, ["b"] * 400])
    assert list(groups.to_frame("fits").leverage_cluster) == [True, False]
    assert list(groups.to_frame().suspect) == [True] * 6 + [False] * 6
    for stack in groups.fits, RaggedStack(groups._batches):
        assert marked(stack)["leverage_cluster"] == [0]
        assert list(stack.suspect) == list(stack.to_frame("fits").suspect) == [True, False]
    windows = quietly(rx.rolling, rx.mm_regression, X[:150], y[:150], window=50, step=50)
    assert list(windows.to_frame("fits").leverage_cluster) == [True, False, False]
    grid = rx.monitor(rx.mm_regression, X[:50], y[:50], efficiency=[0.85, 0.95])
    assert grid.fits.checks()["leverage_cluster"].all()


def test_frequency_weights_count_as_copies():
    X, y = (x[CAPTURED] for x in clustered(4))
    copies = np.r_[10, np.ones(40)]
    with pytest.warns(rx.FitWarning, match="cluster of leverage points, about 20%"):
        rx.mm_regression(X[9:], y[9:], freq_weights=copies)


@pytest.mark.parametrize("name", ["strict", pytest.param("torch", marks=pytest.mark.slow), "cupy"])
def test_other_libraries(name):
    for estimator, data in (rx.mm_regression, faulty_regressions()), (rx.mcd, [faulty_scatters()]):
        expected = quietly(estimator, *data)
        with backends.load(name) as backend, rx.configure(compiled=False):
            fits = quietly(estimator, *map(backend.array, data))
            assert marked(fits) == marked(expected)
            assert fits._notes() == expected._notes()


@pytest.mark.slow
def test_under_jit():
    """All are traced. Those with a second fit are not returned, since they take long to compile."""

    def compiled_part(fit):
        return {name: x for name, x in fit.checks().items() if not name.endswith("_cluster")}

    cases = (rx.mm_regression, faulty_regressions()), (rx.mcd, [faulty_scatters()])
    with backends.load("jax") as backend:
        import jax

        for estimator, data in cases:
            with rx.configure(compiled=True):
                fits = quietly(estimator, *map(backend.array, data))
                expected = marked(fits)
            for name, found in jax.jit(compiled_part)(fits).items():
                assert np.flatnonzero(found).tolist() == expected[name]


@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.s_regression, rx.lts_regression])
def test_a_leverage_cluster_is_resisted_or_marked_in_any_coordinates(estimator):
    X, y = clustered(60)
    mixing, dummy = normal(5, 5, seed=7), np.broadcast_to(np.arange(50)[:, None] % 2, (60, 50, 1))
    design = np.concatenate([X @ mixing, dummy], axis=-1)
    fits = quietly(estimator, design, y + 3 * design.sum(axis=-1))
    captured = (fits.coef[:, :5] - 3) @ mixing[0] > 1
    found = fits.checks()["leverage_cluster"]
    assert captured.sum() >= 10
    assert found[captured].mean() > 0.9
    assert not found[~captured].any()


def test_the_cure_for_a_leverage_cluster_works():
    X, y = (x[CAPTURED] for x in clustered(4))
    with pytest.warns(rx.FitWarning, match=r"about 20%.*column 0 is 2\.\d+ here and -?0\.\d+ with"):
        rx.mm_regression(X, y)
    start = rx.cov_regression(X, y, scatter=rx.covariance)
    assert abs(rx.mm_regression(X, y, initial=start).coef[0]) < 0.5


def test_a_level_of_a_rating_is_no_leverage_cluster():
    rating = np.arange(90) % 3
    Y = normal(50, 90) + 8 * (rating == 1)
    fits = quietly(rx.mm_regression, np.c_[normal(90, seed=1), rating], Y)
    assert not fits.checks()["leverage_cluster"].any()


def test_good_leverage_points_are_no_fault():
    X, _ = clustered(100)
    fits = rx.mm_regression(X, 2 * X[..., 0] + normal(100, 50, seed=9))
    assert fits.checks()["leverage_cluster"].sum() <= 1


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_compiled_screen_is_the_array_code(dtype, weighted):
    X, y = (x[:, :47].astype(dtype) for x in clustered(12))
    X[0, 3], X[1, 20], X[2, :, 4] = np.nan, 1e30, 1 + (np.arange(47) > 30)
    fit = quietly(rx.mm_regression, X, y, nan_policy="omit")
    copies = (1 + np.arange(12 * 47).reshape(12, 47) % 3).astype(dtype) if weighted else None
    fitted = Fitted(X, fit.residuals, fit.scale, copies)
    with rx.configure(compiled=False):
        expected = step_scores(fitted)
    assert expected.min() < 0 < expected.max()
    assert_allclose(step_scores(fitted), expected, atol=1e4 * np.finfo(dtype).eps)


def test_two_peaks_give_no_unmarked_discoveries():
    x, Y = two_peaked(3000)
    fits = quietly(rx.mm_regression, x, Y)
    false = np.abs(fits.coef[:, 0]) > 2.5
    assert false.sum() > 100
    assert np.mean(~fits.suspect[false]) < 0.02
    with pytest.warns(rx.FitWarning, match="two peaks.*coefficient of column 0"):
        rx.mm_regression(x, Y[np.argmax(false)])


def test_a_real_effect_beside_outliers_is_not_two_peaks():
    x = np.arange(40) < 12
    Y = normal(500, 40) + 6 * x - 12 * (np.arange(40) % 5 == 0)
    assert rx.mm_regression(x, Y).checks()["two_peaks"].mean() < 0.02


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("n_outliers", [0, 5])
def test_few_clean_fits_are_suspect(skewed, n_outliers):
    X = np.exp(normal(600, 50, 3)) if skewed else normal(600, 50, 3)
    y = X.sum(axis=-1) + normal(600, 50, seed=1) + 10 * (np.arange(50) < n_outliers)
    assert rx.mm_regression(X, y).suspect.mean() <= 0.05


def test_the_start_is_mentioned_only_if_the_difference_matters():
    X = normal(5000, 2)
    skewed = rx.mm_regression(X, np.random.default_rng(1).gamma(4, size=5000))
    assert rx.hausman(skewed, against="initial").pvalue < 1e-4
    assert "S start" not in str(skewed.summary())
    pulled = rx.mm_regression(X, normal(5000, seed=1) + 4 * (np.arange(5000) < 1300))
    assert "S start disagree" in str(pulled.summary())


def test_a_second_population_is_named_without_a_warning():
    X = pd.DataFrame(normal(100, 3), columns=["a", "b", "c"])
    X.loc[:34, "b"] += 12
    assert "35% of the rows, and describes only the rest. In column 'b'" in str(
        rx.covariance(X).summary()
    )
    tails, few = np.exp(normal(40, 100, 5)), normal(40, 100, 5) + 9 * (np.arange(100) < 10)[:, None]
    assert not rx.covariance(np.stack([tails, few])).suspect.any()


@pytest.mark.parametrize("estimator", [rx.covariance, rx.mcd, rx.mm_covariance])
def test_nearly_dependent_columns_are_named(estimator):
    X = normal(200, 5) * [1, 1e6, 1, 1e-6, 1]
    with warnings.catch_warnings(action="error"):
        estimator(X)
    X[:, 4] = (X[:, 0] - X[:, 2]).round(4)
    with pytest.warns(rx.FitWarning, match="nearly singular: columns 0, 2 and 4 are"):
        estimator(X)


def test_predictors_that_mostly_agree():
    before = normal(100)
    after = before + np.where(np.arange(100) < 15, normal(100, seed=1), 0)
    X, y = np.c_[before, after], before + after + normal(100, seed=2)
    with pytest.warns(rx.FitWarning, match="do not determine the coefficient for columns 0 and 1"):
        assert rx.cov_regression(X, y).status == rx.Status.SINGULAR
    with pytest.warns(rx.FitWarning, match="every coefficient is NaN") as caught:
        assert np.isnan(rx.orthogonal_regression(X, y).params).all()
    assert "hold" not in str(caught[0].message)


def test_names_stay_text_in_a_summarys_facts():
    table = pd.DataFrame(normal(40, 4), columns=["a", "b", "c\nd\x1b[31m", "e"])
    text = str(rx.multivariate_regression(table.iloc[:, :2], table.iloc[:, 2:]).summary())
    assert "scale of c\\nd\\x1b[31m" in text
