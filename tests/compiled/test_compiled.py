"""The compiled stages against the array code that defines them, on each instruction set."""

import functools
import signal
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import Status, _native
from robust_xp._native import stage
from tests.helpers.catalogue import contaminated, estimate, quietly

pytestmark = pytest.mark.skipif(not _native.available(), reason="there are no compiled stages")

TRIWEIGHT = rx.losses.PiecewisePolynomial([1], [[0, 0, 4, 0, -6, 0, 4, 0, -1]])
REGRESSIONS = {
    "mm": rx.mm_regression,
    "lts": rx.lts_regression,
    "tau": rx.tau_regression,
}
SCATTERS = {"mm_scatter": rx.mm_covariance, "mcd": rx.mcd, "stahel_donoho": rx.stahel_donoho}
VARIANTS = {
    "optimal": functools.partial(rx.mm_regression, loss="optimal"),
    "hampel": functools.partial(rx.mm_regression, loss="hampel"),
    "triweight": functools.partial(rx.s_regression, loss=TRIWEIGHT),
    "no_intercept": functools.partial(rx.mm_regression, fit_intercept=False),
    "m_biweight": functools.partial(rx.m_regression, loss="biweight"),
    "proposal2": functools.partial(rx.m_regression, scale="proposal2"),
    "rocke": functools.partial(rx.s_covariance, loss="rocke"),
    "sphere": functools.partial(rx.stahel_donoho, directions="sphere"),
}
# Each with a stage of its own.
OTHERS = {
    "lad": (rx.lad_regression, "least_absolute"),
    "huber": (rx.m_regression, "descend_unbounded"),
    "lms": (functools.partial(rx.lms_regression, n_subsamples=300), "find_optimum"),
    "mve": (functools.partial(rx.mve, n_subsamples=300), "find_optimum"),
}
MAIN = REGRESSIONS | SCATTERS
ALL = MAIN | VARIANTS | {name: function for name, (function, _) in OTHERS.items()}


@pytest.fixture(params=_native.available())
def instructions(request):
    with _native.using(request.param):
        yield


@pytest.fixture
def handed_back(monkeypatch):
    """For each stage that ran, the number of members that it left to the array code."""
    counts, load = Counter(), stage.extension

    class Spy:
        def __init__(self, name):
            self.module = load(name)

        def __getattr__(self, name):
            def run(**arguments):
                getattr(self.module, name)(**arguments)
                counts[name] += int(arguments["handed_back"].sum())

            return run

    monkeypatch.setattr(stage, "extension", Spy)
    return counts


def table_of(kind, shape):
    table, rng = contaminated(shape, seed=sum(shape)), np.random.default_rng(0)
    if kind == "ragged":
        table[rng.random(shape[:2]) < rng.uniform(0, 0.3, (shape[0], 1))] = np.nan
    elif kind == "dummies":
        table[..., 1:3] = rng.integers(3, size=(*shape[:2], 1)) == [1, 2]
    elif kind == "heavy_tails":
        table /= rng.normal(size=(*shape[:2], 1))
    return table.astype(np.float32 if kind == "float32" else float)


def fit(name, table, **options):
    function = ALL[name]
    is_regression = getattr(function, "func", function).__name__.endswith("regression")
    data = (table[..., :-1], table[..., -1]) if is_regression else (table,)
    return quietly(function, *data, **options)


def fit_of_kind(name, kind, shape):
    rng, options = np.random.default_rng(2), {"nan_policy": "omit"}
    if kind == "whole_weights":
        options["freq_weights"] = rng.integers(0, 5, shape[:2])
    elif kind == "fractional_weights":
        options["freq_weights"] = rng.uniform(0.5, 4, shape[:2])
    return fit(name, table_of(kind, shape), **options)


def both_stages(found):
    return [found] if found.initial is None else [found.initial, found]


@functools.cache
def by_array_code(name, kind, shape):
    with rx.configure(compiled=False):
        return fit_of_kind(name, kind, shape)


def assert_agreement(name, kind, shape, tolerance=1e-6):
    ours, theirs = fit_of_kind(name, kind, shape), by_array_code(name, kind, shape)
    for found, expected in zip(both_stages(ours), both_stages(theirs), strict=True):
        assert_array_equal(found.status, expected.status)
        gaps = (found.objective - expected.objective) / np.maximum(np.abs(expected.objective), 1)
        same = np.abs(gaps) <= tolerance
        assert same.mean() >= 0.99
        assert abs(gaps.mean()) <= max(tolerance, 3 * gaps.std() / len(gaps) ** 0.5)
        for field, value in vars(expected).items():
            if isinstance(value, np.ndarray) and field != "n_iter":
                own = getattr(found, field)
                assert own.dtype == value.dtype
                assert_allclose(
                    own[same], value[same], 100 * tolerance, 100 * tolerance, err_msg=field
                )


@pytest.mark.parametrize("name", MAIN)
def test_the_paths_agree_on_a_stack(name, instructions, handed_back):
    assert_agreement(name, "plain", (200, 100, 4))
    assert {"standardize", "outlyingness" if name == "stahel_donoho" else "find_optimum"} <= set(
        handed_back
    )
    assert handed_back.total() == 0


@pytest.mark.parametrize("name", VARIANTS)
def test_the_paths_agree_for_other_losses_and_options(name, instructions, handed_back):
    assert_agreement(name, "plain", (20, 70, 3))
    assert handed_back and handed_back.total() == 0


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("plain", (20, 100, 4)),
        ("plain", (4, 9, 2)),
        ("plain", (1, 2345, 10)),
        ("ragged", (10, 57, 3)),
        ("heavy_tails", (10, 57, 3)),
        ("whole_weights", (6, 57, 3)),
        ("fractional_weights", (1, 300, 3)),
    ],
    ids=str,
)
def test_the_paths_agree_for_quantiles_and_convex_losses(
    name, kind, shape, instructions, handed_back
):
    assert_agreement(name, kind, shape)
    assert OTHERS[name][1] in handed_back
    assert handed_back.total() == 0


@pytest.mark.parametrize("name", OTHERS)
def test_quantiles_and_convex_losses_in_float32_are_close_to_float64(name, instructions):
    table = table_of("float32", (10, 61, 3))
    single, double = fit(name, table), fit(name, table.astype(float))
    assert estimate(single).dtype == np.float32
    assert_allclose(single.objective, double.objective, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("size", [1e3, 1e30])
def test_wild_responses_need_no_array_code(size, instructions, handed_back):
    table = contaminated((5, 60, 3))
    table[:, -4:, -1] = size * np.array([1, -1, 1, 1])
    found = fit("huber", table)
    assert handed_back["descend_unbounded"] == handed_back["least_absolute"] == 0
    with rx.configure(compiled=False):
        assert_allclose(found.params, fit("huber", table).params, atol=1e-7)


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("kind", ["ragged", "heavy_tails"])
def test_the_paths_agree_on_awkward_rows(name, kind, instructions):
    assert_agreement(name, kind, (20, 57, 3))


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("kind", ["whole_weights", "fractional_weights"])
@pytest.mark.parametrize("shape", [(12, 57, 3), (1, 2700, 3)], ids=str)
def test_weights_are_ordinary(name, kind, shape, instructions, handed_back):
    assert_agreement(name, kind, shape)
    assert handed_back.total() == 0


@pytest.mark.parametrize("name", REGRESSIONS)
def test_dummy_columns_are_ordinary(name, instructions, handed_back):
    assert_agreement(name, "dummies", (20, 120, 5))
    assert handed_back.total() == 0


@pytest.mark.parametrize("name", MAIN)
def test_the_paths_agree_in_float32(name, instructions, handed_back):
    assert_agreement(name, "float32", (20, 60, 3), tolerance=3e-5)
    assert handed_back["standardize"] == 0


@pytest.mark.parametrize("name", ["mm", "lts", "mm_scatter", "mcd", "stahel_donoho"])
@pytest.mark.parametrize(
    "shape",
    [(9, 9, 2), (4, 33, 1), (3, 129, 7), (2, 257, 9), (1, 700, 13), (1, 4321, 3)],
    ids=str,
)
def test_the_paths_agree_across_the_ends_of_vectors_blocks_and_samples(name, shape, instructions):
    assert_agreement(name, "plain", shape)


@pytest.mark.parametrize("name", MAIN)
def test_rare_members_are_handed_back_and_harm_no_other(name, instructions, handed_back):
    table = contaminated((8, 60, 3))
    plain = fit(name, table)
    table[1, 7, 0] = np.nan
    table[2, :, 1] = 2 * table[2, :, 0]
    table[3, :45, 2] = table[3, :45, 0]
    table[4, 7, 0] = 1e200
    found = fit(name, table)
    with rx.configure(compiled=False):
        expected = fit(name, table)
    assert handed_back["standardize"] == 3 * (2 if name == "tau" else 1)  # it has an S fit to check
    assert_array_equal(found.status, expected.status)
    assert found.status[1:3].tolist() == [Status.NON_FINITE, Status.SINGULAR]
    assert_allclose(estimate(found), estimate(expected), rtol=1e-6, atol=1e-6)
    assert_allclose(estimate(found)[[0, 5, 6, 7]], estimate(plain)[[0, 5, 6, 7]], rtol=1e-12)


@pytest.mark.parametrize("name", ["mm", "lts", "tau", "mm_scatter", "mcd", "lms"])
@pytest.mark.parametrize("n_columns", [2, 4])
@pytest.mark.parametrize("steps", [1, 3, 1e6])
def test_the_compiled_search_finds_an_exact_fit(name, n_columns, steps, instructions):
    table = np.round(steps * np.random.default_rng(1).normal(size=(10, 63, n_columns)))
    table[:, :39, -1] = table[:, :39, :-1].sum(axis=-1)
    assert_array_equal(fit(name, table).status, Status.EXACT_FIT)


@pytest.mark.parametrize("name", MAIN | OTHERS)
def test_no_result_depends_on_the_threads(name):
    table, fits = contaminated((9000, 6)), []
    for n_threads in (1, 2, 5):
        with rx.configure(n_threads=n_threads):
            fits.append(estimate(fit(name, table)))
    assert_array_equal(fits[1:], [fits[0]] * 2)


def test_the_setting_turns_the_stages_off(handed_back):
    with rx.configure(compiled=False):
        for name in MAIN:
            fit(name, contaminated((30, 3)))
    assert not handed_back


# A call of many seconds. A thread that sees it running sends three signals, one after the other has
# been handled, which only a stage that frees the GIL and looks for signals allows.
INTERRUPTED = """
import os, signal, sys, threading, time
import numpy as np
import robust_xp as rx

def is_in_stage(frame):
    return frame.f_code.co_name == "run" and frame.f_locals.get("name") == "outlyingness"

def handle(_, frame):
    seen.append(is_in_stage(frame))
    if len(seen) == 3:
        raise KeyboardInterrupt

def interrupt():
    while not is_in_stage(sys._current_frames()[threading.main_thread().ident]):
        time.sleep(0.01)
    for count in range(3):
        os.kill(os.getpid(), signal.SIGINT)
        while len(seen) == count:
            time.sleep(0.01)

seen, X = [], np.random.default_rng(0).normal(size=(50_000, 3))
signal.signal(signal.SIGINT, handle)
threading.Thread(target=interrupt, daemon=True).start()
try:
    rx.outlyingness(X, n_directions=100_000)
except KeyboardInterrupt:
    print(seen, rx.mcd(X[:50]).status)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="it needs POSIX signals")
def test_a_stage_frees_the_gil_and_stops_at_ctrl_c():
    result = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert result.stdout.strip() == "[True, True, True] 0", result.stderr
