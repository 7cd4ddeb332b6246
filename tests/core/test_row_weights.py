"""Frequency weights in the core, against the rows that they stand for."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robust_xp._backend import first_reaching, median, namespace, to_host, value_at_weight
from robust_xp._core.criteria import Criterion, FixedScale, MScale, TrimmedSum
from robust_xp._core.descent import descend
from robust_xp._core.driver import solve_stack
from robust_xp._core.models import RegressionModel
from robust_xp._core.options import coverage, search_options, trimming
from robust_xp._core.plans import QUANTILE, SMOOTH, TRIMMED
from robust_xp._core.search import search
from robust_xp._core.standardize import Sample, standardize
from robust_xp._core.starts import central_halves
from robust_xp._core.subsets import draw_subsets, member_subsets, row_samples
from robust_xp._data import regression_data, scatter_data
from robust_xp._losses import resolve_loss
from robust_xp._projection import outlyingness as projection

BIWEIGHT = resolve_loss("biweight", bounded=True)
PLANS = {"smooth": SMOOTH, "trimmed": TRIMMED, "quantile": QUANTILE}
MODELS = ["regression", "scatter"]


def table_and_weights(n, seed=0):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(n, 3))
    table[: n // 5] += 7
    return table, rng.integers(0, 5, n)


def data_of(model, table, weights=None):
    if model == "scatter":
        data = scatter_data(table, None)
    else:
        data = regression_data(table[..., :-1], table[..., -1], True, None)
    return data if weights is None else data.weighted(weights)


def solve(standardized, max_rejected, draws, *, kind, max_iter):
    """The score and the squares at the optimum, in standardised units whatever the coordinates."""
    criterion = {"trimmed": TrimmedSum, "quantile": Criterion}.get(kind)
    criterion = criterion(max_rejected) if criterion else MScale(max_rejected, BIWEIGHT)
    model, end = search(standardized, criterion, draws, PLANS[kind], max_iter)
    score = criterion.on(model).score(end.squares, end.threshold)
    covered = criterion.on(model).weights(end.squares, end.threshold)
    if kind == "smooth":
        wider = FixedScale(None, BIWEIGHT)
        end = descend(model, wider, end.params, 4 * end.threshold, max_iter=max_iter)
    return score[:, 0], end.squares[:, 0, :], covered[:, 0, :]


def searched(data, kind, n_subsamples=None, **options):
    rejected = data.by_count(lambda n: n / 2) if kind == "smooth" else trimming(data, 0.5)[0]
    options |= search_options(data, PLANS[kind], n_subsamples, 500, 0)
    return solve_stack(solve, data, rejected, kind=kind, **options)


def test_order_statistics_are_those_of_repeated_values():
    rng = np.random.default_rng(0)
    x, weights = rng.integers(0, 9, (20, 15)).astype(float), rng.integers(0, 4, (20, 15))
    repeated = [np.sort(np.repeat(*pair)) for pair in zip(x, weights, strict=True)]
    assert_array_equal(median(x, None, 1.0 * weights), [np.median(r) for r in repeated])
    for k in range(8):
        found = value_at_weight(x, 1.0 * weights, np.full(20, k + 0.5))
        assert_array_equal(found, [r[k] for r in repeated])
    sums, amounts = np.cumsum(weights, axis=-1), np.tile(np.arange(1, 9), (20, 1))
    assert_array_equal(first_reaching(sums, amounts), [*map(np.searchsorted, sums, amounts)])


def test_standardising_subsets_samples_and_starts_are_those_of_repeated_rows():
    table, weights = table_and_weights(400)
    source = np.repeat(np.arange(400), weights)
    ours = standardize(Sample(table[None], None, weights[None] > 0, 1.0 * weights[None]), True)
    theirs = standardize(Sample(table[None, source], None, None), True)
    assert_array_equal(ours.centre, theirs.centre)
    assert_array_equal(ours.spread, theirs.spread)
    assert_allclose(ours.model.columns[..., source], theirs.model.columns, atol=1e-12)
    assert_allclose(ours.model.transform @ ours.standard, ours.model.columns, atol=1e-12)

    draws = draw_subsets(data_of("scatter", table, weights), 4, 50, 0)
    expected = draw_subsets(data_of("scatter", table[source]), 4, 50, 0).subsets
    assert_array_equal(member_subsets(ours, draws)[0][0], source[expected])
    (sample,), (expected,) = (row_samples(each, (256,)) for each in (ours, theirs))
    assert_array_equal(sample, source[expected])
    assert_array_equal(central_halves(ours, sample), central_halves(theirs, expected))
    assert_array_equal(central_halves(ours, None)[..., source], central_halves(theirs, None))


@pytest.mark.parametrize("n", [30, 400])
@pytest.mark.parametrize("kind", PLANS)
@pytest.mark.parametrize("model", MODELS)
def test_whole_weights_give_the_optimum_of_repeated_rows(model, kind, n):
    table, weights = table_and_weights(n)
    score, squares, _ = searched(data_of(model, table, weights), kind)
    expected = searched(data_of(model, np.repeat(table, weights, axis=0)), kind)
    assert_allclose(score, expected[0], rtol=1e-6)
    assert_allclose(np.repeat(squares, weights, axis=1), expected[1], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_a_long_weighted_data_set_is_sampled_by_weight(model):
    """Most rows are outliers, but they hold little of the weight."""
    table = np.random.default_rng(1).normal(size=(4000, 3))
    table[:2400] = table[:2400] / 10 + [0, 0, 30]
    weights = np.where(np.arange(4000) < 2400, 1, 4)
    score, _, covered = searched(data_of(model, table, weights), "smooth")
    expected = searched(data_of(model, np.repeat(table, weights, axis=0)), "smooth")[0]
    assert_allclose(score, expected, rtol=1e-7)
    assert not covered[0, :2400].any()


@pytest.mark.parametrize("kind", ["smooth", "trimmed"])
def test_categories_count_weight(kind):
    rng = np.random.default_rng(3)
    group = np.r_[np.zeros(45, int), np.repeat([1, 2, 3], 5)]
    table = np.c_[rng.normal(size=60), np.eye(4)[group][:, 1:], rng.normal(size=60) + 5 * group]
    weights = rng.integers(1, 4, 60)
    # The two mend singular subsets with different rows, so both need enough to reach the optimum.
    score = searched(data_of("regression", table, weights), kind, 5000)[0]
    expected = searched(data_of("regression", np.repeat(table, weights, axis=0)), kind, 5000)[0]
    assert_allclose(score, expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [0.3, 1e10])
@pytest.mark.parametrize("model", MODELS)
def test_the_unit_of_the_weights_leaves_an_m_scale_alone(model, unit):
    table, weights = table_and_weights(100)
    scaled, whole = (
        searched(data_of(model, table, w), "smooth") for w in (unit * weights, weights)
    )
    assert_allclose(scaled[0], whole[0], rtol=1e-7)


def test_fractional_weights_cover_exactly_h_and_find_the_best_window():
    rng = np.random.default_rng(0)
    y, weights = np.sort(rng.normal(size=25)), rng.uniform(0.1, 2, 25)
    data = data_of("regression", y[:, None], weights)
    covered = searched(data, "trimmed")[2]
    h = coverage(weights.sum(), 1, 0.5)
    assert_allclose(covered[0] @ weights, h)
    assert np.count_nonzero((covered > 1e-9) & (covered < 1 - 1e-9)) == 1

    def trimmed_sum(centre):
        order = np.argsort(abs(y - centre))
        shares = np.diff(np.minimum(np.cumsum(weights[order]), h), prepend=0)
        return shares @ (y[order] - centre) ** 2

    centre = np.average(y, weights=covered[0] * weights)
    assert trimmed_sum(centre) <= min(map(trimmed_sum, np.linspace(-2, 2, 2001))) + 1e-12


@pytest.mark.parametrize("kind", PLANS)
def test_a_member_gets_the_fit_that_it_gets_alone(kind):
    table, weights = table_and_weights(300)
    stack = np.stack([weights + 0.5, weights * (np.arange(300) < 90), np.ones(300)])
    scores = searched(data_of("regression", np.stack([table] * 3), stack), kind)[0]
    alone = [
        searched(data_of("regression", table, stack[0]), kind)[0],
        searched(data_of("regression", table[:90], weights[:90]), kind)[0],
        searched(data_of("regression", table), kind)[0],
    ]
    assert_allclose(scores, np.concatenate(alone), rtol=1e-6)


def outlyingness(data, directions, univariate):
    statistic, options = projection.projection_options(data, directions, None, univariate, 0)
    return solve_stack(projection._solve, data, (statistic, None), **options)[0]


@pytest.mark.parametrize("univariate", ["mad", "student"])
@pytest.mark.parametrize("directions", ["auto", "sphere"])
def test_outlyingness_is_that_of_repeated_rows(directions, univariate):
    table, weights = table_and_weights(60)
    found = outlyingness(data_of("scatter", table, weights), directions, univariate)
    repeated = data_of("scatter", np.repeat(table, weights, axis=0))
    expected = outlyingness(repeated, directions, univariate)
    assert_allclose(np.repeat(found, weights, axis=1), expected, rtol=1e-6)


def test_host_functions_of_the_total_weight_work_under_jit(jax):
    table = jax.numpy.asarray(table_and_weights(10)[0])

    def roots(weights):
        return data_of("scatter", jax.numpy.stack([table] * 2), weights).by_count(np.sqrt)

    weights = np.array([[0.625] * 10, [1e11] * 10])
    assert_allclose(jax.jit(roots)(weights), [2.5, 1e6], rtol=1e-6)


@pytest.mark.slow
def test_a_weighted_search_works_under_jit(jax):
    table, weights = table_and_weights(300)
    found = jax.jit(lambda t, w: searched(data_of("regression", t, w), "trimmed")[0])
    expected = searched(data_of("regression", table, weights), "trimmed")[0]
    assert_allclose(found(table, weights), expected, rtol=1e-5)


@pytest.mark.parametrize("kind", PLANS)
def test_a_weighted_search_keeps_to_the_standard(kind):
    xp = pytest.importorskip("array_api_strict")
    table, weights = table_and_weights(270)
    arrays = (xp.asarray(x, device=xp.Device("device1")) for x in (table, weights))
    found = searched(data_of("scatter", *arrays), kind)[0]
    expected = searched(data_of("scatter", table, weights), kind)[0]
    assert_allclose(to_host(found), expected, rtol=1e-6)


@dataclass(frozen=True)
class Doubled(RegressionModel):
    """A model that the core has never heard of."""

    def squares(self, params):
        return 2 * namespace(params).square(self.residuals(params))


def test_the_search_keeps_the_model_that_it_is_given():
    data = data_of("regression", table_and_weights(300)[0])
    doubled, plain = searched(data, "smooth", model_type=Doubled), searched(data, "smooth")
    assert_allclose(doubled[0], 2 * plain[0], rtol=1e-7)
