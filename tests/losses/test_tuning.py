import dataclasses
import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import robust_xp as rx
from robust_xp.tuning import trimming_consistency_factor, truncated_moment
from tests.helpers import textbook_losses as textbook

BOUNDED = ["biweight", "optimal", "hampel", "lqq", "tanh", "rocke"]
NAMES = [*BOUNDED, "huber"]
EFFICIENCIES = ["efficiency", "shape_efficiency", "scale_efficiency"]


def test_riani_table_1():
    breakdown = [0.05, 0.10, 0.20, 0.25, 0.30, 0.40, 0.50]
    c = rx.tuning_constant(breakdown=breakdown)
    assert c.round(4).tolist() == [7.5453, 5.1824, 3.4207, 2.9370, 2.5608, 1.9880, 1.5476]
    efficiency = rx.loss_properties("biweight", c).efficiency
    assert efficiency.round(4).tolist() == [0.9924, 0.9662, 0.8467, 0.7590, 0.6613, 0.4619, 0.2868]


@pytest.mark.parametrize(
    ("efficiency", "c", "breakdown"),
    [
        (0.50, 2.0871, 0.3804),
        (0.60, 2.3666, 0.3304),
        (0.70, 2.6972, 0.2806),
        (0.75, 2.8972, 0.2548),
        (0.80, 3.1369, 0.2276),
        (0.85, 3.4437, 0.1980),
        (0.90, 3.8827, 0.1638),
        (0.95, 4.6851, 0.1194),
        (0.99, 7.0414, 0.0570),
    ],
)
def test_riani_table_2(efficiency, c, breakdown):
    found = rx.tuning_constant(efficiency=efficiency)
    assert round(found, 4) == c
    assert round(rx.loss_properties("biweight", found).breakdown, 4) == breakdown


def test_rousseeuw_and_yohai_table_3_to_a_unit_in_the_last_digit():
    c = rx.tuning_constant(breakdown=np.linspace(0.5, 0.1, 9))
    found = rx.loss_properties("biweight", c)
    printed_c = [1.547, 1.756, 1.988, 2.251, 2.560, 2.937, 3.420, 4.096, 5.182]
    printed_e = [28.7, 37.0, 46.2, 56.0, 66.1, 75.9, 84.7, 91.7, 96.6]
    printed_k = [1995, 2312, 2634, 2957, 3278, 3593, 3899, 4194, 4475]
    assert_allclose(c, printed_c, rtol=0, atol=1e-3)
    assert_allclose(100 * found.efficiency, printed_e, rtol=0, atol=0.1)
    # Their rho rises to c^2 / 6, and K is its mean.
    assert_allclose((1e4 * found.breakdown * c**2 / 6).round(), printed_k, rtol=0, atol=1)


@pytest.mark.parametrize(
    ("loss", "dim", "c", "efficiencies"),
    [
        ("biweight", 1, 1.547645, (0.2868, None, 0.5388)),
        ("biweight", 2, 2.660803, (0.5796, 0.3765, 0.5025)),
        ("biweight", 10, 6.775821, (0.9329, 0.9148, 0.9196)),
        ("optimal", 1, 1.213893, (0.2429, None, 0.5100)),
        ("optimal", 5, 3.613052, (0.8246, 0.6801, 0.7167)),
    ],
)
def test_known_figures_at_half_breakdown(loss, dim, c, efficiencies):
    assert round(rx.tuning_constant(loss, dim=dim, breakdown=0.5), 6) == c
    found = rx.loss_properties(loss, c, dim=dim)
    for measure, expected in zip(EFFICIENCIES, efficiencies, strict=True):
        assert expected is None or round(getattr(found, measure), 4) == expected


def test_hubers_constant():
    assert round(rx.tuning_constant("huber", efficiency=0.95), 3) == 1.345


def integrated(name, c, dim):
    found = textbook.properties(textbook.named(name, dim), c, dim)
    mean = found["breakdown"]
    return {**found, "breakdown": 0 if name == "huber" else min(mean, 1 - mean)}


@pytest.mark.parametrize("name", NAMES)
def test_properties_agree_with_integration_in_dimensions_1_to_100(name):
    rng = np.random.default_rng(0)
    for dim in range(1, 101):
        c = math.sqrt(dim) * rng.uniform(0.9, 1.5 if name in ("rocke", "huber") else 3)
        found = dataclasses.asdict(rx.loss_properties(name, c, dim=dim))
        assert found == pytest.approx(integrated(name, c, dim), rel=0, abs=1e-8), dim


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "dims", [(1, 2, 7, 100, 500), pytest.param(range(3, 100), marks=pytest.mark.slow)]
)
def test_constants_meet_their_targets_by_integration(name, dims):
    efficiencies = {"rocke": [0.3, 0.8], "huber": [0.9995]}.get(name, [0.3, 0.95])
    targets = dict.fromkeys(EFFICIENCIES, efficiencies)
    if name in BOUNDED:
        targets["breakdown"] = [0.05, 0.5]
    for dim in dims:
        for measure, wanted in targets.items():
            constants = rx.tuning_constant(name, dim=dim, **{measure: wanted})
            reached = [integrated(name, c, dim)[measure] for c in constants]
            assert_allclose(reached, wanted, rtol=0, atol=1e-8, err_msg=f"{measure}, dim={dim}")


@pytest.mark.parametrize("name", ["biweight", "optimal", "hampel", "lqq", "tanh"])
@pytest.mark.parametrize("dim", [1, 3, 50])
def test_extreme_constants_give_the_limits(name, dim):
    """A huge c is least squares, and a tiny one rejects everything."""
    huge = rx.loss_properties(name, [1e4, 1e8, 1e300], dim=dim)
    tiny = rx.loss_properties(name, [1e-8, 1e-300], dim=dim)
    for measure in EFFICIENCIES:
        assert_allclose(getattr(huge, measure), 1, atol=1e-8)
        assert_allclose(getattr(tiny, measure), 0, atol=1e-6)
    assert_allclose(np.r_[huge.breakdown, tiny.breakdown], 0, atol=1e-5)


@pytest.mark.parametrize("name", BOUNDED)
def test_extreme_targets_are_met(name):
    c = rx.tuning_constant(name, breakdown=1e-6)
    assert integrated(name, c, 1)["breakdown"] == pytest.approx(1e-6, rel=1e-6)
    if name != "rocke":
        c = rx.tuning_constant(name, scale_efficiency=1 - 1e-6)
        assert integrated(name, c, 1)["scale_efficiency"] == pytest.approx(1 - 1e-6, abs=1e-10)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dim", [1, 2, 10, 100])
def test_targets_are_met_across_their_whole_range(name, dim):
    towards_ends = special.expit(np.linspace(-14, 14, 101))
    for measure in [*EFFICIENCIES, "breakdown"][: 4 if name in BOUNDED else 3]:
        low, high = stated_range(name, dim=dim, **{measure: 2})
        low, high = low + 1e-4, high if high in (0.5, 1) else high - 1e-4
        wanted = low + (high - low) * towards_ends
        found = rx.loss_properties(
            name, rx.tuning_constant(name, dim=dim, **{measure: wanted}), dim=dim
        )
        assert_allclose(getattr(found, measure), wanted, rtol=0, atol=1e-9, err_msg=measure)


@pytest.mark.parametrize("name", NAMES)
def test_results_have_the_shape_of_the_request(name):
    targets = np.array([[0.7, 0.8, 0.75], [0.66, 0.8, 0.72]])
    constants = rx.tuning_constant(name, efficiency=targets)
    singly = [[rx.tuning_constant(name, efficiency=each) for each in row] for row in targets]
    assert type(singly[0][0]) is float
    assert_allclose(constants, singly, rtol=1e-9)
    assert_allclose(rx.loss_properties(name, constants).efficiency, targets, rtol=1e-9)
    assert rx.tuning_constant(name, efficiency=[]).shape == (0,)


def test_changing_a_result_does_not_change_the_next():
    rx.tuning_constant(breakdown=[0.5, 0.25])[:] = 0
    assert rx.tuning_constant(breakdown=[0.5, 0.25]).round(4).tolist() == [1.5476, 2.937]


@pytest.mark.parametrize("value", [0, -0.1, 0.51, 50, np.nan, np.inf, [0.3, 0.7]])
def test_impossible_breakdown(value):
    with pytest.raises(ValueError, match=r"attainable range is from 0 to 0\.5"):
        rx.tuning_constant(breakdown=value)


@pytest.mark.parametrize("measure", EFFICIENCIES)
@pytest.mark.parametrize("value", [0, 1, 95, np.nan])
def test_impossible_efficiency(measure, value):
    with pytest.raises(ValueError, match=r"attainable range is from 0\S* to 1"):
        rx.tuning_constant(dim=3, **{measure: value})


def stated_range(*args, **kwargs):
    with pytest.raises(ValueError, match="attainable range") as refusal:
        rx.tuning_constant(*args, **kwargs)
    return tuple(map(float, re.search(r"from (\S+) to (\S+),", str(refusal.value)).groups()))


def test_hubers_range_starts_at_the_efficiency_of_the_median():
    assert stated_range("huber", efficiency=0.5) == pytest.approx((2 / np.pi, 1), abs=5e-4)


@pytest.mark.parametrize("dim", [2, 20, 100, 500])
def test_rockes_range_ends_at_its_peak(dim):
    c = math.sqrt(dim) * np.linspace(1, 2.5, 3000)
    peak = rx.loss_properties("rocke", c, dim=dim).efficiency.max()
    assert stated_range("rocke", dim=dim, efficiency=0.99)[1] == pytest.approx(peak, abs=2e-4)
    c = rx.tuning_constant("rocke", dim=dim, efficiency=peak - 1e-4)
    assert integrated("rocke", c, dim)["efficiency"] == pytest.approx(peak - 1e-4, abs=1e-8)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({}, "exactly one"),
        ({"breakdown": 0.5, "efficiency": 0.9}, "exactly one"),
        ({"loss": "huber", "breakdown": 0.5}, "unbounded"),
        ({"loss": "bisqare", "breakdown": 0.5}, "Choose from 'biweight'"),
        *[({"dim": dim, "breakdown": 0.5}, "positive integer") for dim in (0, 2.5, True, None)],
    ],
)
def test_malformed_requests(request_, message):
    with pytest.raises(ValueError, match=message):
        rx.tuning_constant(**request_)


@pytest.mark.parametrize("c", [0, -1, np.nan, np.inf, [1, 0]])
def test_properties_need_a_positive_constant(c):
    with pytest.raises(ValueError, match="positive and finite"):
        rx.loss_properties("biweight", c)


@pytest.mark.parametrize("dim", [1, 4, 100])
@pytest.mark.parametrize("order", [0, 1, 2.5, 8])
def test_truncated_moments_agree_with_integration(dim, order):
    lower, c = 0.7 * math.sqrt(dim), 1.1 * math.sqrt(dim)
    expected = integrate.quad(lambda d: d**order * stats.chi.pdf(d, dim), lower, c)[0]
    assert truncated_moment(order, c, dim=dim, lower=lower) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("dim", [1, 4, 100])
def test_trimming_factor_restores_the_variance(dim):
    def trimmed_variance(share):
        edge = stats.chi.ppf(share, dim)
        return integrate.quad(lambda d: d**2 * stats.chi.pdf(d, dim), 0, edge)[0] / (share * dim)

    shares = [0.5, 0.75, 0.975]
    factors = trimming_consistency_factor(shares, dim=dim)
    assert_allclose(factors * [*map(trimmed_variance, shares)], 1, rtol=1e-9)
    assert trimming_consistency_factor(1, dim=dim) == pytest.approx(1)


def test_moments_and_factors_refuse_nonsense():
    for order, c, lower in [(-1, 1, 0), (2, 1, 2), (2, np.nan, 0), (2, 1, -1)]:
        with pytest.raises(ValueError, match="0 <= lower <= c"):
            truncated_moment(order, c, lower=lower)
    for coverage in [0, 1.1, np.nan]:
        with pytest.raises(ValueError, match="coverage"):
            trimming_consistency_factor(coverage)
