"""The papers' smaller checks and figures, from their scripts."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robust_xp as rx


def script(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def test_the_printed_mve_column_is_that_of_a_flattened_ellipsoid():
    paper = script("maronna_yohai_bias")
    for (dim, epsilon), printed in paper["TABLE_1"].items():
        assert paper["flattened_mve"](dim, epsilon) == pytest.approx(
            printed[5], abs=0.06, rel=0.006
        )


def test_the_projection_column_is_ours_cut_to_one_decimal():
    for epsilon, printed in script("maronna_yohai_bias")["PROJECTION"].items():
        assert 0 <= rx.bias.maximum("projection_covariance", epsilon, dim=7).bias - printed < 0.1


def test_riani_figures():
    pytest.importorskip("matplotlib")
    paper = script("riani_figures")
    left, right = paper["figure"](range(5, 21), [1, 20]).axes
    breakdowns = left.lines[0].get_ydata()
    assert breakdowns[0] == pytest.approx(0.5) and np.all(np.diff(breakdowns) < 0)
    # The mean loss passes one half, and the breakdown point is then 1 less it.
    c = paper["by_quadrature"]([1 - breakdowns[-1]], 20)[0], paper["by_quadrature"]([0.5], 5)[0]
    assert stats.chi.sf(c[0], 20) == pytest.approx(stats.chi.sf(c[1], 5), rel=1e-5)
    assert len(right.lines) == 2
    for dim in (1, 20):
        assert_allclose(
            *(paper[f](np.array([0.01, 0.5]), dim) for f in ("by_moments", "by_quadrature"))
        )


def test_croux_residuals_pass_for_normal():
    paper = script("croux_normality")
    residuals = paper["central_residuals"]()
    _, plain, lilliefors = paper["normality"](residuals)
    assert residuals.size >= 61 and plain > 0.2 and 0.1 < lilliefors < plain
