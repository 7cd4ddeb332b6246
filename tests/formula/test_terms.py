"""The algebra of terms and the choice of columns, against formulaic's and against ranks."""

import itertools
import random

import numpy as np
import pytest

from robust_xp._formula import algebra
from tests.helpers.formulas import matrices

formulaic = pytest.importorskip("formulaic")
pd = pytest.importorskip("pandas")

KEYS = ["v0", "v1", "v2", "v3", "v4"]


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(KEYS)
    left, right = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    forms = [f"{left} {sign} {right}" for sign in "++-*/:"]
    forms += [f"({left} + {right})", f"({left} + {right})^{rng.randint(1, 3)}"]
    return rng.choice(forms)


def test_terms_and_their_order_are_formulaics():
    rng = random.Random(0)
    for _ in range(300):
        text = rng.choice(["", "", "0 + ", "-1 + ", "2:"]) + random_terms(rng, 3)
        try:
            expected = [str(term) for term in formulaic.Formula(text)]
        except (formulaic.errors.FormulaicError, TypeError):
            with pytest.raises(algebra.InvalidTerms):
                algebra.expand(text, ())
            continue
        found = algebra.expand(text, ())
        keys = [tuple(x for x in term.split(":") if x in KEYS) for term in expected]
        assert found == [
            (x, 2 if "2" in term.split(":") else 1) for x, term in zip(keys, expected, strict=True)
        ], text


def test_columns_are_formulaics_and_span_all_the_indicators():
    rng = random.Random(1)
    cells = itertools.product("ab", "abc", "ab", [0.5, 2.0], [-1.0, 3.0])
    table = pd.DataFrame(cells, columns=KEYS).astype(dict.fromkeys(KEYS[:3], "category"))
    table = pd.concat([table, table], ignore_index=True).assign(y=np.arange(96.0) ** 2)
    for _ in range(20):
        terms = (":".join(rng.sample(KEYS, rng.randint(1, 4))) for _ in range(rng.randint(1, 4)))
        start = rng.choice(["1", "0"])
        text = " + ".join([start, *terms])
        X = matrices(f"y ~ {text}", table)[0].values
        X = np.c_[np.ones(96), X] if start == "1" else X
        np.testing.assert_array_equal(X, formulaic.model_matrix(text, table), err_msg=text)
        indicators = formulaic.model_matrix(text, table, ensure_full_rank=False).to_numpy(float)
        assert np.linalg.matrix_rank(np.c_[X, indicators]) == X.shape[1], text
