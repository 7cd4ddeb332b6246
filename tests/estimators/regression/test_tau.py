"""The tau-estimator, against its definition written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import robust_xp as rx
from robust_xp._estimators.regression.tau import tau_tuning
from tests.helpers.catalogue import contaminated

BIWEIGHT = rx.losses.Biweight()


def scales(params, X, y, loss=BIWEIGHT):
    """The M-scale and the tau scale."""
    rho, (narrow, wide, mean_loss) = loss.rho, tau_tuning(loss, 0.5, 0.95)
    r, spare = y - params[0] - X @ params[1:], len(y) - len(params)
    s = optimize.brentq(lambda s: rho(r / s, narrow).sum() - spare / 2, 1e-9, 1e9, xtol=1e-14)
    return s, s * np.sqrt(rho(r / s, wide).sum() / (mean_loss * spare))


def test_published_constants():
    # Yohai and Zamar (1988) for the biweight; Salibian-Barrera et al. (2008) for the optimal loss.
    assert tau_tuning(BIWEIGHT, 0.5, 0.95).wide == pytest.approx(6.08, abs=0.05)
    narrow, wide, mean_loss = tau_tuning(rx.losses.Optimal(), 0.5, 0.95)
    assert_allclose([narrow, wide, mean_loss], [1.214, 3.27, 0.128], rtol=0.01)


@pytest.mark.parametrize(("n", "share"), [(15, 0), (25, 0.2), (40, 0.35)])
@pytest.mark.filterwarnings("ignore:.*may have captured it")
def test_no_start_leads_to_a_smaller_tau(n, share):
    table = contaminated((n, 2), seed=n, share=share)
    X, y = table[:, :1], table[:, 1]
    fit = rx.tau_regression(X, y, loss="biweight")
    assert_allclose([fit.scale, fit.objective], scales(fit.params, X, y), rtol=1e-8)
    pairs = np.random.default_rng(0).permuted(np.tile(np.arange(n), (3, 1)), axis=1)[:, :2]
    for start in [fit.params, *(np.polyfit(X[rows, 0], y[rows], 1)[::-1] for rows in pairs)]:
        found = optimize.minimize(lambda b: scales(b, X, y)[1], start, method="Nelder-Mead")
        assert fit.objective <= found.fun * (1 + 1e-9)


def test_resists_forty_percent_of_bad_leverage_points():
    table = contaminated((20, 100, 4), share=0)
    table[:, :40] += [10, 0, 0, -70]
    fit = rx.tau_regression(table[..., :-1], table[..., -1])
    assert np.abs(fit.params - 1).max() < 0.7
    assert fit.outliers()[:, :40].all()


@pytest.mark.parametrize("efficiency", [pytest.param(0.85, marks=pytest.mark.slow), 0.95])
def test_efficiency(efficiency):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=1500), rng.normal(size=(200, 1500))
    fit = rx.tau_regression(x, y, efficiency=efficiency, n_subsamples=10)
    classical = np.polyfit(x, y.T, 1)[::-1].T
    # Least squares is independent of its difference from any equivariant fit.
    excess = np.mean((fit.params - classical) ** 2) * 1500
    assert 1 / (1 + excess) == pytest.approx(efficiency, abs=0.2 * (1 - efficiency))
    assert fit.objective.mean() == pytest.approx(1, abs=0.01)


def test_at_the_least_efficiency_it_is_the_s_estimate():
    stars = rx.datasets.stars()
    s = rx.s_regression(stars.X, stars.y, loss="optimal")
    fit = rx.tau_regression(stars.X, stars.y, efficiency=float(s._details.efficiency))
    assert_allclose(fit.params, s.params, rtol=1e-4)
    with pytest.raises(ValueError, match="attainable range"):
        rx.tau_regression(stars.X, stars.y, efficiency=0.2)


@pytest.mark.parametrize("loss", [rx.losses.Optimal(), rx.losses.Hampel()])
def test_other_losses_end_at_a_minimum(loss):
    table = contaminated((60, 3))
    X, y = table[:, :-1], table[:, -1]
    fit = rx.tau_regression(X, y, loss=loss)
    assert not fit.weights[:6].any()
    for step in 1e-4 * np.r_[np.eye(3), -np.eye(3)]:
        assert 0 < scales(fit.params + step, X, y, loss)[1] - fit.objective < 1e-6


def test_monitoring_finds_where_it_gives_way():
    stars = rx.datasets.stars()
    with pytest.warns(rx.FitWarning, match="may have captured it"):
        path = rx.monitor(rx.tau_regression, stars.X, stars.y, efficiency=[0.5, 0.7, 0.999])
    assert list(path.fits.coef[:, 0] > 0) == [True, True, False]
