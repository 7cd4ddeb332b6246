"""Maronna and Yohai's normalised distances, against their Tables 5 and 6."""

import functools

import numpy as np
import pytest
from scipy import stats

import robust_xp as rx
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly
from tests.helpers.inference_cases import moved, sample

ALL = np.arange(1, 39)
WITHOUT_7_TO_11 = np.delete(ALL, range(6, 11))
mean_and_covariance = functools.partial(rx.m_covariance, kind="student", df=1e9)


def largest(estimator, cases):
    """The cases, the tables' D (which is p times that of the text) and R, from the largest down."""
    fit = estimator(rx.datasets.bushfire().X[cases - 1])
    order = np.argsort(-fit.distances)
    return cases[order].tolist(), 5 * fit.normalized_distances[order], fit.f_ratios[order]


@pytest.mark.parametrize(
    ("estimator", "cases", "rows"),
    [
        (
            mean_and_covariance,
            ALL,
            [(9, 13.1, 0.9), (7, 12.6, 1), (8, 12, 1.1), (32, 9.2, 0.9), (12, 7.8, 0.8)],
        ),
        (
            rx.m_covariance,
            ALL,
            [
                (9, 109.2, 7.4),
                (8, 102.3, 8.2),
                (10, 41.5, 3.8),
                (7, 39.8, 4),
                (11, 34.6, 3.7),
                (32, 21.3, 2.4),
            ],
        ),
        (
            mean_and_covariance,
            WITHOUT_7_TO_11,
            [(12, 13, 0.9), (32, 10.5, 0.9), (13, 9.2, 0.9), (6, 8.5, 0.9)],
        ),
        (
            rx.m_covariance,
            WITHOUT_7_TO_11,
            [(12, 18.7, 1.3), (32, 17.9, 1.5), (31, 12.3, 1.2), (13, 10.1, 1)],
        ),
    ],
)
def test_classical_and_cauchy_columns(estimator, cases, rows):
    order, distances, ratios = (column[: len(rows)] for column in largest(estimator, cases))
    printed = np.array(rows).T
    assert order == printed[0].tolist()
    # Table 6's Cauchy column is printed up to 3.3% above the values of a fully converged fit.
    rtol = 0.035 if estimator is rx.m_covariance and cases is not ALL else 0.015
    np.testing.assert_allclose(distances, printed[1], rtol=rtol)
    np.testing.assert_allclose(ratios, printed[2], rtol=0.015, atol=0.05)


def test_stahel_donoho_columns():
    estimator = functools.partial(rx.stahel_donoho, directions="subsample", n_directions=2000)
    order, distances, _ = largest(estimator, ALL)
    groups = [set(order[a:b]) for a, b in [(0, 2), (2, 9), (9, 12), (12, 14)]]
    assert groups == [{8, 9}, set(range(32, 39)), {7, 10, 11}, {12, 31}]
    np.testing.assert_allclose(
        distances[[0, 1, 2, 8, 9]], [112.2, 104.9, 59.3, 54.7, 42.8], rtol=0.2
    )

    order, distances, _ = largest(estimator, WITHOUT_7_TO_11)
    assert (set(order[:7]), set(order[7:9])) == (set(range(32, 39)), {12, 31})
    np.testing.assert_allclose(distances[[0, 6]], [34.6, 32.7], rtol=0.2)


@functools.cache
def ragged():
    X = sample(30, 3, stack=(3,))[0]
    X[1, [0, 9], 0], X[2] = np.nan, np.nan
    return quietly(rx.mcd, X, nan_policy="omit")


def test_definitions_on_every_backend(backend):
    if backend.name == "jax":
        pytest.skip("compiled in the slow test")
    fit = moved(ragged(), backend)
    assert backend.owns(fit.f_ratios)
    for member in (0, 1):
        squares = ragged().distances[member] ** 2
        n = np.isfinite(squares).sum()
        f = stats.f(3, n - 3)
        expected = squares / np.nanmedian(squares) * f.median()
        np.testing.assert_allclose(host(fit.normalized_distances)[member], expected)
        expected /= f.ppf(stats.rankdata(squares, nan_policy="omit") / (n + 1))
        np.testing.assert_allclose(host(fit.f_ratios)[member], expected)
    assert np.isnan(host(fit.f_ratios)[2]).all()


@pytest.mark.slow
def test_under_jit(jax):
    ragged().__post_init__()
    np.testing.assert_allclose(jax.jit(lambda fit: fit.f_ratios)(ragged()), ragged().f_ratios)


def test_rows_off_an_exact_fit_are_infinitely_far():
    X = sample(40)[0]
    X[:28] = 1
    assert quietly(rx.mcd, X).f_ratios.tolist() == [0] * 28 + [np.inf] * 12
