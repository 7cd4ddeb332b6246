"""Whatever the data, a call ends in a finite fit, a status, or an error of the library's own."""

import traceback
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import robust_xp as rx
from robust_xp import Status
from tests.helpers.catalogue import OF_TABLES, estimate, every, quietly

PACKAGE = Path(rx.__file__).parent


@st.composite
def tables(draw):
    stack = draw(st.sampled_from([(), (), (1,), (3,), (2, 2)]))
    shape = (*stack, draw(st.sampled_from([0, 2, 4, 5, 7, 12, 25, 60])), draw(st.integers(1, 4)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    table = rng.standard_t(draw(st.sampled_from([0.3, 1, 30])), size=shape)
    if draw(st.booleans()):
        table = np.round(table * draw(st.sampled_from([0.5, 1, 3])))
    if draw(st.booleans()):
        repeated = rng.random(shape[:-1]) < draw(st.sampled_from([0.3, 0.5, 0.8]))
        columns = rng.random(shape[-1]) < 0.6
        table = np.where(repeated[..., None] & columns, table[..., :1, :], table)
    dtype = np.dtype(draw(st.sampled_from(["f8", "f8", "f4", "f2", "i8", "?"])))
    with np.errstate(all="ignore"):
        if dtype.kind != "f":
            return table.clip(-1e9, 1e9).astype(dtype)
        reach = draw(st.sampled_from([0, 0, 0.03, 0.3, 0.99])) * np.log10(np.finfo(dtype).max)
        table = table * 10 ** rng.uniform(-reach, reach, shape[-1])
        table = table + draw(st.sampled_from([0, 0, 0, 1e3, 1e12]))
        odd = [np.nan, np.inf, -np.inf, np.finfo(dtype).max, np.finfo(dtype).smallest_subnormal]
        spoilt = rng.random(shape) < draw(st.sampled_from([0, 0, 0.02, 0.2]))
        return np.where(spoilt, draw(st.sampled_from(odd)), table).astype(dtype)


@every(also_slow=OF_TABLES)
@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(table=tables(), nan_policy=st.sampled_from([None, "omit", "omit", "propagate"]))
def test_every_call_ends_well(estimator, table, nan_policy):
    try:
        fit = quietly(estimator.on, table, nan_policy=nan_policy)
    except (ValueError, TypeError) as error:
        raised_at = traceback.extract_tb(error.__traceback__)[-1]
        assert type(error) in (ValueError, TypeError)
        assert PACKAGE in Path(raised_at.filename).parents
        assert raised_at.line.startswith("raise")
        return
    has_fit = np.isin(fit.status, [Status.OK, Status.EXACT_FIT, Status.MAX_ITER])
    assert np.isfinite(estimate(fit)[has_fit]).all()
    weights = fit.weights[has_fit]
    read = table[..., [0, -1]] if estimator.most_columns == 1 else table
    complete = np.isfinite(read).all(axis=-1)[has_fit]
    assert np.array_equal((weights >= 0) & (weights <= 1), complete)
    assert isinstance(fit, rx.PCAFit) or not np.isnan(fit.objective[has_fit]).any()
    assert fit.outliers().shape == table.shape[:-1]
