from xml.etree import ElementTree

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.catalogue import quietly
from tests.helpers.inference_cases import ESTIMATORS, moved, ragged, sample


def line(summary, start):
    return next(x for x in str(summary).splitlines() if x.startswith(start))[len(start) :].strip()


def test_a_regression_table_has_the_fit_s_numbers():
    calls = rx.datasets.telephone()
    fit = rx.mm_regression(calls.X, calls.y)
    summary = fit.summary()
    estimate, stderr, t, p, low, high = line(summary, "x0").split()
    expected = [fit.coef[0], fit.stderr[1], fit.tvalues[1], *fit.conf_int()[1]]
    np.testing.assert_allclose(
        np.array([estimate, stderr, t, low, high], float), expected, rtol=3e-3
    )
    assert p == "<0.0001"
    assert line(summary, "scale").startswith("0.2129 (std. error")
    assert line(summary, "robust R-squared") == "0.9692"
    assert [line(summary, x) for x in ("breakdown", "efficiency", "status")] == [
        "0.5",
        "0.95",
        "OK",
    ]
    flagged = np.flatnonzero(fit.outliers())
    assert line(summary, "flagged at 0.975") == f"{flagged.size}: {', '.join(map(str, flagged))}"


def test_names_stay_text():
    pd = pytest.importorskip("pandas")
    X, y = sample(30)
    X[4], y[4] = 50, -99
    index = [f"<i>row {i}" for i in range(30)]
    frame = pd.DataFrame(X, columns=["<script>alert(1)</script>", "a\n\x1b[31m&"], index=index)
    for fit in (rx.mm_regression(frame, pd.Series(y, index, name="<b>y")), rx.mcd(frame)):
        page = ElementTree.fromstring(fit.summary()._repr_html_())
        assert not {"script", "i", "b"} & {element.tag for element in page.iter()}
        for text in ("".join(page.itertext()), str(fit.summary())):
            assert "<script>alert(1)</script>" in text
            assert "<i>row 4" in text
            assert r"a\n\x1b[31m&" in text


@pytest.mark.parametrize("name", ESTIMATORS)
def test_stacks_and_their_members(name):
    fits = ragged(name)
    assert "a stack of 2" in str(fits.summary())
    assert float(line(fits.summary(), "x1").split()[0]) == pytest.approx(
        fits.coef[:, 1].mean(), 1e-3
    )
    assert line(fits.summary(), "rows") == "37 to 40"
    assert line(fits[1].summary(), "rows") == "37 (3 omitted)"


def test_every_backend_prints_the_same(backend):
    if backend.name == "jax":
        pytest.skip("each small operation would be compiled")
    fit = ragged("mm")
    assert str(moved(fit, backend).summary()) == str(fit.summary())
    assert str(moved(fit[0], backend).summary()) == str(fit[0].summary())


def test_a_scatter_table():
    fit = rx.mcd(rx.datasets.hbk().X)
    cells = np.array(line(fit.summary(), "x1").split(), float)
    expected = [fit.location[1], fit.covariance[1, 1] ** 0.5, *fit.correlation[1]]
    np.testing.assert_allclose(cells, expected, atol=1e-3)
    assert line(fit.summary(), "flagged at 0.975").startswith("14: 0, 1, 2")


def test_exact_and_failed_fits_still_print():
    X, y = sample(100, stack=(2,))
    X[1, 0, 0], y[0, :70] = np.nan, 0
    flat = np.concatenate([X, y[..., None]], axis=-1)
    for fits in (quietly(rx.mm_regression, X, y), quietly(rx.s_covariance, flat)):
        assert line(fits.summary(), "status") == "1 EXACT_FIT, 1 NON_FINITE"
        assert "exactly on" in str(fits[0].summary())
        assert line(fits[0].summary(), "flagged at 0.975").endswith("more")
        assert "There is no fit" in str(fits[1].summary())
        assert "nan" in str(fits[1:].summary())


def test_a_fit_that_leaves_its_start_points_to_monitor():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=400), rng.normal(size=(60, 400))
    pulled = y + 5 * (np.arange(400) < 120)
    for index in (0, ...):
        assert "rx.monitor" in str(rx.mm_regression(x, pulled[index]).summary())
        assert "monitor" not in str(rx.mm_regression(x, y[index]).summary())
