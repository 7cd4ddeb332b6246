"""Any text gives a fit or a ValueError, and a vast formula is refused before its work is done."""

import random
import tracemalloc

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._formula import algebra
from tests.helpers.catalogue import normal, quietly
from tests.helpers.formulas import TABLE, matrices

pytest.importorskip("formulaic")
pd = pytest.importorskip("pandas")

NAMES = [f"x{j}" for j in range(600)]
WIDE = pd.DataFrame(normal(140, 600), columns=NAMES).assign(y=normal(140, seed=1))
ATOMS = [*"aaabbkgghA", "y", "`a`", "zz", "1", "0", "2", "9", "0.5", "1e400", "1j", "'p'", "None"]
ATOMS += [".", "[]", "np", "log", "contr.sum", "df=4", "df=9999", "levels=3", "9" * 400]
CALLS = ["I", "I", "C", "log", "bs", "cr", "poly", "scale", "lag", "hashed", "Q", "", ""]
SIGNS = [*"++++-*:/^,>&|", "**", "%in%", "%%", "=="]
NOISE = [*"()[]{}~`'\"\\!.#;=\n\0 é²", "v0", "_column0_", "_unknown_z", "lambda:", " if ", "[0]"]


def random_text(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(ATOMS if rng.random() < 0.5 else "abkgh")
    inner = random_text(rng, depth - 1)
    if rng.random() < 0.5:
        return f"{inner} {rng.choice(SIGNS)} {random_text(rng, depth - 1)}"
    more = f", {rng.choice(ATOMS)}" if rng.random() < 0.3 else ""
    return f"{rng.choice(CALLS)}({inner}{more})"


@pytest.mark.parametrize(
    ("seed", "count"), [(0, 500), pytest.param(1, 5000, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore")  # also those of the code in a term
def test_any_text_gives_a_fit_or_a_value_error(seed, count):
    rng, n_fits = random.Random(seed), 0
    for _ in range(count):
        text = f"{'y' if rng.random() < 0.9 else random_text(rng, 1)} ~ {random_text(rng, 3)}"
        if rng.random() < 0.25:
            place = rng.randrange(len(text) + 1)
            text = text[:place] + rng.choice(NOISE) + text[place + rng.randrange(2) :]
        try:
            fit = rx.formula(text, TABLE, nan_policy="omit", n_subsamples=20)
        except ValueError:
            continue
        except Exception as error:
            pytest.fail(f"{text!r} raised {error!r}")
        assert len(fit.names) == len(fit.params) and len(fit.residuals) == len(TABLE), text
        n_fits += 1
    assert 0.2 < n_fits / count < 0.8


@pytest.mark.parametrize("power", [7, 10**15])
def test_a_power_takes_steps_in_proportion_to_its_terms(power, monkeypatch):
    monkeypatch.setattr(algebra, "MOST_STEPS", 50_000)  # 7^7 is 823,543
    X = matrices(f"y ~ ({' + '.join(NAMES[:7])})^{power}", WIDE)[0]
    product = matrices(f"y ~ {' * '.join(NAMES[:7])}", WIDE)[0]
    assert sorted(X.labels.columns) == sorted(product.labels.columns)


@pytest.mark.parametrize("text", [".", "(.)^2", "(.)^3", "(.)^8"])
def test_the_largest_formulas_within_the_limit_need_few_of_the_steps(text, monkeypatch):
    monkeypatch.setattr(algebra, "MOST_STEPS", algebra.MOST_STEPS // 3)
    count = {".": 500, "(.)^2": 31, "(.)^3": 14, "(.)^8": 8}[text]
    assert 255 < len(algebra.expand(text, [f"v{j}" for j in range(count)])) <= 501


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(NAMES[:22]),
        f"(({' + '.join(NAMES[:30])}))^9",
        ".:.:.",
        "(. - x0) / . / .",
        " + ".join([f"({' + '.join(NAMES[:60])})^2"] * 100),
        ":".join(f"C({name} > 0)" for name in NAMES[:30]),
        "(" * 500 + "x0" + ")" * 500,
        ".",
    ],
    ids=lambda text: text[:12],
)
def test_vast_formulas_are_refused(terms):
    with pytest.raises(ValueError, match="limit"):
        rx.formula(f"y ~ {terms}", WIDE)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=1000)",
        "bs(x, 1000)",
        "bs(x, degree=1000)",
        "cr(x, knots=np.linspace(-1, 1, 1000))",
        "cc(x, df=1000)",
        "cs(x, df=1000)",
        "poly(x, 1000)",
        "hashed(x, levels=1000)",
        "poly(x, 10):poly(x + 1, 10):poly(x + 2, 10)",
    ],
)
def test_a_vast_basis_is_refused_before_it_is_built(term):
    table = {"x": normal(5000), "y": normal(5000, seed=1)}
    rx.formula("y ~ x", table)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is 500"):
            rx.formula(f"y ~ {term}", table)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5000 * 1000 * 8 / 5


def test_long_sums():
    X = quietly(matrices, f"y ~ I({' + '.join(NAMES[:200])})", WIDE)[0]
    np.testing.assert_allclose(X.values[:, 0], WIDE[NAMES[:200]].sum(axis=1))
    for text in ("y ~ I({})", "{} ~ y"):
        with pytest.raises(ValueError, match="Compute it as a column"):
            rx.formula(text.format(" + ".join(NAMES * 3)), WIDE)


def test_a_tower_of_powers_overflows_at_once():
    with pytest.raises(ValueError, match="too large"):
        rx.formula("y ~ I(a + 9^9^9)", TABLE)


def test_too_many_rows_are_refused_before_they_are_copied():
    with pytest.raises(ValueError, match="the limits are"):
        rx.formula("y ~ x", dict.fromkeys("xy", np.broadcast_to(1.0, 10**12)))
