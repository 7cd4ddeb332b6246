"""Linear hypotheses, tests of terms, and selection."""

import numpy as np
import pytest

import robust_xp as rx

pd = pytest.importorskip("pandas")
pytest.importorskip("formulaic")


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 3)), columns=["a", "b - c", "z"])
    data["g"], data["h"] = rng.choice(list("pqr"), 150), rng.choice(list("uvw"), 150)
    return data.assign(y=2 * data.a * (data.g == "q") + rng.normal(size=150))


def test_text_means_its_matrix():
    data = table()
    fit = rx.mm_regression(data[["a", "b - c", "z"]], data.y)
    matrix, value = np.array([[0, 1, -2, 0], [0.5, 0, 0, 1]]), [1, 0]
    gap = matrix @ fit.params - value
    expected = gap @ np.linalg.solve(matrix @ fit.cov_params() @ matrix.T, gap)
    assert fit.test(matrix, value).statistic == pytest.approx(expected)
    for text in ["a - 2 * b - c = 1, z = -intercept / 2", "a = 1 + 2 `b - c`; 2 z + Intercept"]:
        assert fit.test(text).statistic == pytest.approx(expected)
    for text, message in [
        ("a * z", "not linear"),
        ("aa", "'aa'"),
        ("a, 2 a", "follows"),
        ("a +", "read"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.test(text)


def test_anova_is_the_test_of_nested_fits_whatever_the_coding():
    data = table()
    full = rx.formula("y ~ a + g", data)
    nested = rx.compare(rx.formula("y ~ a", data), full)
    assert rx.anova(full).pvalue[1] == pytest.approx(nested.pvalue)
    recoded = data.assign(g=data.g.replace("p", "s"), a=data.a + 5)
    first, second = (rx.anova(rx.formula("y ~ a * g", x)) for x in (data, recoded))
    assert first.to_frame().df.tolist() == [1, 2, 2]
    assert "a:g" in repr(first)
    np.testing.assert_allclose(first.statistic, second.statistic, rtol=1e-3)


def test_select_keeps_margins_and_rows():
    data = table()
    data.loc[:9, "z"] = np.nan
    chosen = rx.select(rx.formula("y ~ a * g + h + z", data, nan_policy="omit"))
    assert {"a", "g", "a:g"} <= set(rx.anova(chosen).terms)
    assert "z" not in chosen.names
    assert np.isnan(chosen.residuals).sum() == 10
    np.testing.assert_allclose(chosen.predict(data[10:]), chosen.fitted[10:], atol=1e-9)


def test_rfpe_is_its_formula():
    hbk, loss = rx.datasets.hbk(), rx.losses.Biweight()
    fit, c = rx.mm_regression(hbk.X, hbk.y), rx.tuning_constant(loss, efficiency=0.95)
    u = fit.residuals / fit.scale
    penalty = 4 / 75 * np.mean(loss.psi(u, c) ** 2) / loss.psi_prime(u, c).mean()
    assert fit.rfpe == pytest.approx(loss.rho(u, c).mean() + penalty)


def test_lqq_has_the_constants_of_r():
    # By quadrature, R's first constant gives a breakdown point of 0.50004.
    found = [rx.tuning_constant("lqq", breakdown=0.5), rx.tuning_constant("lqq", efficiency=0.95)]
    np.testing.assert_allclose(found, [8 * 0.2676971, 8 * 0.9822707], rtol=2e-4)
