"""A formula means what it means in R: its arithmetic, its names, and its aliased terms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.formulas import TABLE, a, b, design_of, g, h, k, matrices, pd, y

pytest.importorskip("formulaic")
pl = pytest.importorskip("polars")

A, B = (a > 0) * 1.0, (b > 0) * 1.0


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y - a", y - a),
        ("y + a", y + a),
        ("y * a", y * a),
        ("y / k", y / k),
        ("y^2", y**2),
        ("-y", -y),
        ("y - 1", y - 1),
        ("(y - a) / 2", (y - a) / 2),
        ("100 * log(k) - a", 100 * np.log(k) - a),
        ("A + B", A + B),
        ("y > 0", y > 0),
    ],
)
def test_the_left_side_is_arithmetic(left, expected):
    assert_allclose(matrices(f"{left} ~ b")[1].values, expected)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(A + B)", A + B),
        ("I(A - B)", A - B),
        ("I(-A)", -A),
        ("I((a > 0) + (b > 0) + A)", 2 * A + B),
        ("np.add(A, B)", A + B),
        ("exp(A)", np.exp(A)),
        ("A:B", A * B),
        ("I(a > 0 & b > 0)", A * B),
        ("I(A & b > 0)", A * B),
        ("I(a > 0 | !B)", np.maximum(A, 1 - B)),
        ("I(~A)", 1 - A),
        ("I(0 < a < 1)", A * (a < 1)),
        ("I(k * k)", k * k),
        ("k:u", k * k),
        ("I(u - 100)", k - 100),
        ("I(k^2)", k**2),
        ("{k^2}", k**2),
        ("I(-a^2 + b)", b - a**2),
        ("I(2^A)", 2**A),
        ("I(k^-1)", 1 / k),
        ("I(k.astype('int8') * 100)", k * 100),
        ("I(k %% 3 + k %/% 3)", k % 3 + k // 3),
        ("log(k, 2)", np.log2(k)),
        ("exp10(a)", 10**a),
        ("sqrt(k)", k**0.5),
        ("I(g == 'p^(')  + I(g == 'p')", None),
        ("I(A == TRUE)", A),
        ("I(a * 1e-3)", a / 1000),
        ("a.apply(lambda v: v + 1)", a + 1),
    ],
)
def test_arithmetic_in_a_term(term, expected):
    if expected is None:  # signs in quotes are text
        with pytest.warns(rx.FitWarning, match=r"aliased: \"I\(g == 'p\^\('\)"):
            assert_array_equal(matrices(f"y ~ {term}")[0].values[:, 0], g == "p")
        return
    X = matrices(f"y ~ {term}")[0]
    assert_allclose(X.values, expected[:, None])
    assert_allclose(X.labels.design(pl.from_pandas(TABLE[5:8])), expected[5:8, None])


def test_a_small_integer_is_a_factor_in_one_term_and_a_number_in_another():
    X = matrices("y ~ C(k) + I(k**2):a")[0]
    assert X.labels.columns == ("C(k)[T.35]", "C(k)[T.50]", "C(k)[T.65]", "I(k ** 2):a")
    assert_allclose(X.values[:, -1], k**2 * a)


def test_a_comparison_with_an_undefined_value_is_missing():
    X = matrices("y ~ I(log(a) > -1)", nan_policy="omit")[0].values[:, 0]
    assert_array_equal(X, np.where(a < 0, np.nan, a > np.exp(-1)))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(a + b + k)^2", ["a", "b", "k", "a:b", "a:k", "b:k"]),
        ("h / a", ["h[T.yes]", "h[no]:a", "h[yes]:a"]),
        ("a %in% h", ["a:h[no]", "a:h[yes]"]),
        ("g * h", ["g[T.q]", "g[T.r]", "h[T.yes]", "g[T.q]:h[T.yes]", "g[T.r]:h[T.yes]"]),
        ("0 + h + g", ["h[no]", "h[yes]", "g[T.q]", "g[T.r]"]),
        (". - u - g - A - B", ["a", "b", "k", "h[T.yes]"]),
        ("C(g, levels=['r', 'q', 'p'])", [f"C(g, levels=['r', 'q', 'p'])[T.{x}]" for x in "qp"]),
    ],
)
def test_the_algebra_of_terms(terms, names):
    assert list(design_of(f"y ~ {terms}").names) == names


@pytest.mark.parametrize(
    "terms",
    [
        "g:h + a:g",
        "g * h * a - 1",
        "C(g, contr.poly) * C(h, contr.helmert) + 2:a",
        "C(g, contr.diff):b + C(k, contr.treatment(35))",
        "C(g, [[1], [0], [-1]]) + C(h, contr.SAS)",
        "bs(a, df=4, include_intercept=True) + poly(b, 2):h",
        "cc(a, df=3) + scale(b) - 1",
    ],
)
def test_codings_are_those_of_formulaic(terms):
    import formulaic

    expected = formulaic.model_matrix(terms, TABLE).drop(columns="Intercept", errors="ignore")
    X = matrices(f"y ~ {terms}")[0]
    assert list(X.labels.columns) == list(expected.columns)
    assert_allclose(X.values, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        *("Area (m²)", "µg", "1", "0", ".", "a:b", "a + b", "it's", 'in "', "x^2", "~", "50%"),
        *("class", "lambda", "None", "Intercept", "C", "log", "I", "back\\slash", " a", "v0", 7),
        ("two", "levels"),
    ],
)
def test_any_name(name):
    table = pd.DataFrame(dict(enumerate([y, k, a, b]))).set_axis(
        pd.Index(["y", name, "a", "b"], tupleize_cols=False), axis=1
    )
    for terms, expected in [
        (". + a:b", [k, a, b, a * b]),
        (f"`{name}` + log(`{name}`):a", [k, np.log(k) * a]),
        (f"center(`{name}`)", [k - k.mean()]),
    ]:
        X = matrices(f"y ~ {terms}", table)[0]
        assert_allclose(X.values.T, expected)
        assert_allclose(X.labels.design(table.iloc[3]), X.values[3:4])
    X, response = matrices(f"log(`{name}`) ~ .", table)
    assert X.labels.columns == ("y", "a", "b")
    assert_allclose(response.values, np.log(k))


def test_names_that_r_needs_no_backticks_for():
    table = pd.DataFrame({"yield": k, "Air.Flow": a, "µ": b})
    X, response = matrices("log(yield) ~ I(Air.Flow^2) + exp(µ)", table)
    assert_allclose([response.values, *X.values.T], [np.log(k), a**2, np.exp(b)])


def test_a_level_may_have_any_name():
    X = matrices("y ~ g", TABLE.assign(g=np.tile(["A", "__b", "{c}"], 20)))[0]
    assert X.labels.columns == ("g[T.__b]", "g[T.{c}]")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("y ~ a + y", "response y is on the right"),
        ("y ~ a^2", r"write I\(a\^2\)"),
        ("y ~ a - bb", "'bb' is not a column"),
    ],
)
def test_parts_with_no_effect_are_pointed_out(text, note):
    with pytest.warns(rx.FitWarning, match=note):
        assert design_of(text).names == ("a",)


@pytest.mark.parametrize(
    ("terms", "dropped"),
    [
        ("a + I(2 * a + 1) + b", "'I(2 * a + 1)'"),
        ("a + b + I(1e9 + a - b)", "'I(1000000000.0 + a - b)'"),
        ("a + I(0 * b + 0.1)", "'I(0 * b + 0.1)'"),
        ("C(k) + k + a", "'k'"),
        ("g + one", "'one'"),
        ("g + nested", "'nested[T.q2]', 'nested[T.r2]'"),
        ("0 + A + I(1 - A) + I(0 * a + 1)", "'I(0 * a + 1)'"),
    ],
)
def test_aliased_terms_are_dropped_by_name(terms, dropped):
    table = TABLE.assign(one="same", nested=TABLE.g + np.repeat(["1", "2"], 30))
    with pytest.warns(rx.FitWarning) as seen:
        fit = rx.formula(f"y ~ {terms}", table)
    assert f"aliased: {dropped}. " in str(seen[0].message)
    assert fit.status == rx.Status.OK and np.isfinite(fit.stderr).all()
    assert_allclose(fit.predict(table), fit.fitted, atol=1e-9)


@pytest.mark.parametrize("cell", [("r", "yes"), ("p", "no")])
def test_an_empty_cell(cell):
    is_in_cell = (g == cell[0]) & (h == cell[1])
    table = TABLE[~is_in_cell]
    with pytest.warns(rx.FitWarning, match=r"aliased: 'g\[T.r\]:h\[T.yes\]'\."):
        fit = rx.formula("y ~ g * h", table)
    assert_allclose(fit.fitted, rx.formula("y ~ I(g + h)", table).fitted, atol=1e-5)
    assert_allclose(fit.predict(table), fit.fitted)
    with pytest.warns(rx.FitWarning, match="do not determine the prediction at the new rows 1,"):
        fit.predict({"g": ["q", cell[0]], "h": cell[1]})


def test_hard_columns_are_not_taken_for_aliased():
    far = TABLE.assign(year=1960 + np.arange(60), close=a + 1e-6 * b, tiny=1e-12 * b)
    assert len(design_of("y ~ year + I(year^2) + I(year^3) + I(year^4)", far).names) == 4
    assert len(design_of("y ~ a + close", far).names) == 2
    far.loc[0, ["a", "b"]] = 1e300
    assert len(design_of("y ~ a + b + tiny", far).names) == 3


def test_terms_know_their_columns_and_can_be_taken_out():
    table = TABLE.assign(b=np.where(np.arange(60) == 4, np.nan, b))
    design = matrices("y ~ g * a + b", table, nan_policy="omit")[0].labels.design
    assert [(x.label, x.columns) for x in design.terms] == [
        *(("g", (0, 1)), ("a", (2,)), ("b", (3,)), ("g:a", (4, 5)))
    ]
    assert design.terms[-1].variables == {"g", "a"}
    smaller = design.without("g:a").without("b")
    fit = rx.mm_regression(*smaller.training_data(None), nan_policy="omit")
    assert_allclose(fit.params, rx.formula("y ~ g + a", table.dropna()).params, rtol=1e-6)
    assert_allclose(fit.predict(table[["g", "a"]][:3]), fit.fitted[:3])


@pytest.mark.parametrize("terms", [".", "a + C(number)", "a:id", "left:right", "I(id + 'x')"])
def test_too_many_levels_are_refused_before_their_dummies_exist(terms):
    rows = np.arange(4000)
    table = pd.DataFrame({"y": rows * 1.0, "a": rows % 7, "number": rows})
    table["id"] = [f"case {i}" for i in rows]
    table["left"], table["right"] = pd.Categorical(rows % 300), pd.Categorical(rows % 200)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit is 500.*(id|number|left).* levels"):
            rx.formula(f"y ~ {terms}", table)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_an_identifier_of_a_short_table_is_named():
    with pytest.raises(ValueError, match="Column 'id' has 60 levels in 60 rows"):
        rx.formula("y ~ a + id", TABLE.assign(id=[f"case {i}" for i in range(60)]))


def test_a_vast_power_is_refused():
    with pytest.raises(ValueError, match="terms, but the limit"):
        rx.formula("`0` ~ .^5", pd.DataFrame(np.eye(60)))


@pytest.mark.parametrize(
    ("text", "options", "advice"),
    [
        ("y ~ Weight", {}, "Did you mean 'weight'"),
        ("y ~ log(wieght)", {}, "Did you mean 'weight'"),
        ("`weight (kg)` ~ a", {}, "Did you mean 'weight'"),
        ("y ~ as.factor(k)", {}, r"A factor is C\(g\)"),
        ("y ~ a", {"loss": "biwieght"}, "Did you mean 'biweight'"),
        ("y ~ centre(a)", {}, "Did you mean 'center'"),
        ("y ~ C(h, contr.treatment('Yes'))", {}, "Did you mean 'yes'"),
        ("y ~ a", {"efficency": 0.9}, "Did you mean 'efficiency'"),
        ("y ~ a", {"estimater": rx.lts_regression}, "Did you mean 'estimator'"),
        ("y ~ a", {"nan_policy": "ommit"}, "Did you mean 'omit'"),
    ],
)
def test_the_nearest_name_is_suggested(text, options, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        rx.formula(text, TABLE.assign(weight=k), **options)


def test_an_option_for_each_row_may_name_a_column():
    X, weights = rx.formula(
        "y ~ .",
        TABLE[["y", "a", "k"]],
        estimator=lambda X, y, fit_intercept=True, var_weights=None: (X, var_weights),
        var_weights="k",
    )
    assert X.labels.columns == ("a",)
    assert_array_equal(weights, k)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("y - b ~ I(A + B)", np.maximum(A, B)), ("y ~ I(A ^ B)", A != B), ("y ~ . - A - B", a)],
)
def test_a_version_1_design_keeps_the_columns_of_its_coefficients(text, expected):
    table = TABLE[["y", "a", "A", "B"]].assign(**{"1": b})
    columns = design_of("y ~ a + A + B", table).columns
    design = object.__new__(type(design_of("y ~ a")))
    state = {"text": text, "available": ["a", "A", "B", "1", "b"][: 4 + ("b" in text)]}
    design.__setstate__(state | {"columns": columns, "n_rows": 60, "objects": {}, "modules": {}})
    assert_allclose(design(table), expected[:, None])


def test_a_call_gives_one_warning():
    with pytest.warns(rx.FitWarning, match="aliased.*MAX_ITER") as seen:
        rx.formula("y ~ a + I(2 * a)", TABLE, max_iter=1)
    assert len(seen) == 1 and seen[0].filename == __file__
