import io
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx

SHAPES = {"telephone": (24, 1), "stars": (47, 1), "hbk": (75, 3), "bushfire": (38, 5)}
NAMES_IN_R = {"telephone": "telef", "stars": "starsCYG", "hbk": "hbk", "bushfire": "bushfire"}


@pytest.mark.parametrize(("name", "shape"), SHAPES.items())
def test_shapes_names_and_sources(name, shape):
    data = getattr(rx.datasets, name)()
    assert data.X.shape == shape and data.X.dtype == np.float64 and np.isfinite(data.X).all()
    assert len(set(data.feature_names)) == shape[1]
    assert "(19" in data.source
    if name == "bushfire":
        assert data.y is None and data.target_name is None
    else:
        assert data.y.shape == shape[:1] and data.target_name


def test_changing_a_data_set_does_not_change_the_next():
    rx.datasets.stars().y[:] = 0
    assert rx.datasets.stars().y[0] == 5.23


def test_telephone_gives_the_least_squares_line_of_rousseeuw_and_yohai():
    calls = rx.datasets.telephone()
    assert_allclose(np.polyfit(calls.X[:, 0], calls.y, 1), [0.5041, -26.01], rtol=2e-4)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize(("name", "in_r"), NAMES_IN_R.items())
def test_every_value_matches_robustbase(name, in_r):
    script = (
        "if (!nzchar(system.file(package='robustbase'))) quit(status=3);"
        f"data({in_r}, package='robustbase'); write.table({in_r}, row.names=FALSE, col.names=FALSE)"
    )
    command = ["Rscript", "--default-packages=utils", "-e", script]
    run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode == 3:
        pytest.skip("robustbase is not installed")
    data = getattr(rx.datasets, name)()
    ours = data.X if data.y is None else np.c_[data.X, data.y]
    assert_array_equal(ours, np.loadtxt(io.StringIO(run.stdout)))
