"""The lines that the first papers on S and MM regression fit to the bundled data."""

import pytest
from numpy.testing import assert_allclose

import robust_xp as rx

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize(
    ("name", "dof_correction", "params", "scale"),
    [
        ("telephone", False, [-5.4439, 0.1131], 0.17349),
        ("telephone", True, [-5.2732, 0.1102], 0.21289),
        ("stars", False, [-10.9272, 3.5928], 0.44824),
        ("stars", True, [-9.5708, 3.2904], 0.47146),
    ],
)
def test_s_lines_of_rousseeuw_and_yohais_data(name, dof_correction, params, scale):
    data = getattr(rx.datasets, name)()
    fit = rx.s_regression(data.X, data.y, dof_correction=dof_correction)
    assert_allclose(fit.params, params, atol=1e-4)
    assert_allclose([fit.scale, fit.objective], scale, atol=1e-5)


def test_yohais_telephone_line():
    calls = rx.datasets.telephone()
    assert_allclose(rx.mm_regression(calls.X, calls.y).params, [-5.2424, 0.1101], atol=1e-4)
