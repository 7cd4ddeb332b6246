"""The shared tests, for the regressions that cannot take all of them.

The Theil-Sen line has one predictor, and an orthogonal fit depends on the columns' units.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.backends import test_backends
from tests.estimators import test_hard_inputs, test_records
from tests.helpers import backends
from tests.helpers.catalogue import Estimator, contaminated, estimate, quietly


class OnFirstColumn(Estimator):
    def __call__(self, X, y, **options):
        return super().__call__(X[..., :1] if np.ndim(y) < len(np.shape(X)) else X, y, **options)


THEIL_SEN = OnFirstColumn("theil_sen", "theil_sen_regression", redescends=False, most_columns=1)
ORTHOGONAL = Estimator("orthogonal", "orthogonal_regression")
both = pytest.mark.parametrize("estimator", [THEIL_SEN, ORTHOGONAL], ids=lambda e: e.name)


@both
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("line_with_one_outlier", ()),
        ("mostly_zero_response", ()),
        ("one_huge_value", (0, np.float64, 1e300)),
        ("one_huge_value", (-1, np.float64, 1e300)),
        ("one_huge_value", (0, np.float32, 1e30)),
        ("one_huge_value", (-1, np.float32, 1e30)),
        ("ragged_stack", ()),
        ("forms_of_input", ()),
    ],
)
def test_hard_input(estimator, name, arguments):
    getattr(test_hard_inputs, f"test_{name}")(estimator, *arguments)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("every_row_on_a_plane", ()),
        ("majority_on_a_plane", (50,)),
        ("majority_on_a_plane", (5000,)),
        ("redundant_column", ("copy", "columns 0 and 1.*Drop")),
        ("iteration_limit", ()),
        ("few_rows_for_the_columns", ()),
        ("missing_values", ("nan",)),
        ("forms_of_a_regression", ()),
        ("bad_members_leave_the_others_alone", ()),
        ("order_of_rows_does_not_change_a_smooth_optimum", (3000,)),
    ],
)
def test_hard_input_for_an_orthogonal_fit(name, arguments):
    getattr(test_hard_inputs, f"test_{name}")(ORTHOGONAL, *arguments)


def test_bad_members_leave_other_theil_sen_lines_alone():
    table = contaminated((3, 30, 2))
    table[0, :, 0], table[1, 4, 1] = 7, np.nan
    fits = quietly(THEIL_SEN.on, table)
    assert list(fits.status) == [rx.Status.SINGULAR, rx.Status.NON_FINITE, rx.Status.OK]
    assert_allclose(estimate(fits[2]), estimate(THEIL_SEN.on(table[2])))


@both
@pytest.mark.parametrize(
    "name", ["strict", "torch", "cupy", pytest.param("jax", marks=pytest.mark.slow)]
)
def test_other_libraries(estimator, name):
    table = test_backends.RAGGED[..., -min(estimator.most_columns + 1, 3) :]

    def fit(table):
        return getattr(rx, estimator.function)(table[..., :-1], table[..., -1], nan_policy="omit")

    with backends.load(name) as backend:
        compiled = pytest.importorskip("jax").jit(fit) if name == "jax" else fit
        found = compiled(backend.array(table))
        assert backend.owns(found.params)
        test_backends.assert_agrees(found, fit(table))


@both
def test_docstring(estimator):
    test_records.test_docstrings_are_complete(estimator.function)


@pytest.mark.parametrize(("n", "p", "signal"), [(10, 1, 3), (30, 1, 0.5), (30, 5, 3), (100, 2, 1)])
def test_share_of_clean_rows_flagged(n, p, signal):
    rng = np.random.default_rng(n)
    true = signal * rng.normal(size=(4000 // n, n, p))
    X, y = true + rng.normal(size=true.shape), true.sum(axis=-1) + rng.normal(size=true.shape[:2])
    for estimator in (ORTHOGONAL, THEIL_SEN):
        assert 0.012 < quietly(estimator, X, y).outliers().mean() < 0.04
