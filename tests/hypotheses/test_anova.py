"""`anova` depends on the model alone, and contrasts are matched by their labels."""

import numpy as np
import pytest
from scipy import stats

import robust_xp as rx

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    k = rng.integers(6, size=150)
    table = pd.DataFrame({"site": np.where(k < 3, "north", "south"), "x": rng.normal(size=150)})
    table["plot"], table["renamed"] = np.array(list("abcdef"))[k], np.array(list("faebdc"))[k]
    table["within"], table["diet"] = np.array(list("pqr"))[k % 3], rng.choice(list("uvw"), 150)
    table["height"] = np.array([1.0, 4, 2, 8, 5, 7])[k]
    return table.assign(y=50 + 0.1 * k + 0.2 * table.x + rng.normal(size=150))


def table_of(text, data):
    return rx.anova(rx.formula(f"y ~ {text}", data)).to_frame().set_index("term")


@pytest.mark.parametrize(
    ("text", "inner"),
    [
        ("site + plot", "plot"),
        ("site + renamed", "renamed"),
        ("plot + site", "plot"),
        ("0 + site + plot", "plot"),
        ("site / plot", "site:plot"),
    ],
)
def test_nested_factors_are_as_if_numbered_within_their_sites(field, text, inner):
    right = table_of("site / within + x", field).loc[["site", "site:within", "x"]]
    found = table_of(f"{text} + x", field).loc[["site", inner, "x"]]
    assert list(found.df) == [1, 4, 1]
    np.testing.assert_allclose(found, right, rtol=2e-3)


def test_an_outer_factor_is_tested_by_its_weighted_means(field):
    fit = rx.formula("y ~ site + plot", field)
    X = np.array([np.ones(150), *(field.site == "south",), *(field["plot"] == x for x in "bcde")]).T
    north, south = (
        np.average(X[rows], axis=0, weights=fit.weights[rows])
        for rows in (field.site == "north", field.site == "south")
    )
    np.testing.assert_allclose(rx.anova(fit).pvalue[0], fit.test(north - south).pvalue)


@pytest.mark.parametrize(
    "text", ["diet", "diet + site", "x + site + diet", "diet * site", "x * diet"]
)
def test_a_factor_in_place_of_the_intercept_changes_nothing(field, text):
    np.testing.assert_allclose(table_of(f"0 + {text}", field), table_of(text, field), rtol=2e-3)


def test_a_term_that_the_others_determine_has_no_test(field):
    table = table_of("height + plot", field)
    assert list(table.df) == [0, 4]
    assert list(table.pvalue.isna()) == [True, False]


@pytest.mark.parametrize("clustered", [False, True])
def test_p_values_follow_from_the_table(field, clustered):
    groups = np.arange(150) // 10 if clustered else None
    result = rx.anova(rx.formula("y ~ x + plot", field), groups=groups)
    table = result.to_frame()
    right = stats.f.sf(table.f_value, table.df, table.denominator_df)
    np.testing.assert_allclose(table.pvalue, right)
    df, _, ratio, other, p = map(float, repr(result).splitlines()[-1].split()[1:])
    assert stats.f.sf(ratio, df, other) == pytest.approx(p, abs=5e-4)


def test_contrasts_are_matched_by_label(field):
    fit = rx.formula("y ~ x + height", field)
    right = fit.test("x - height = 0").estimate
    contrast = {"height": -1, "x": 1}
    frame = pd.DataFrame([contrast | {"Intercept": 0}])
    for R in (contrast, pd.Series(contrast), [pd.Series(contrast)], frame, frame.T):
        np.testing.assert_allclose(fit.test(R).estimate, right)
    np.testing.assert_allclose(fit.test(pd.Series([0, 1, -1])).estimate, right)
    frame = pd.DataFrame({"x": [1, 0], "height": [0, 1]}, ["one", "two"])
    found = fit.test(frame, pd.Series({"two": 0.1, "one": 0.3}))
    np.testing.assert_allclose(found.pvalue, fit.test("x = 0.3, height = 0.1").pvalue)
    with pytest.raises(ValueError, match="No coefficient is called 'hieght'"):
        fit.test(pd.Series({"x": 1, "hieght": -1, "intercept": 0}))
