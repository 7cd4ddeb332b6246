"""What a call would cost a GPU: array operations, and synchronisations with the host."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._backend import inverse_cholesky, invert, iterate, solve
from tests.helpers.counting import NAMESPACE, Counted, counting

REGRESSIONS = [
    "s_regression",
    "mm_regression",
    "lts_regression",
    "lms_regression",
    "cov_regression",
]
SCATTERS = ["s_covariance", "mm_covariance", "mcd", "mve", "stahel_donoho"]
SEARCHING = [*REGRESSIONS, *SCATTERS]
OTHERS = ["m_regression", "gm_regression", "hbr_regression", "lad_regression", "m_covariance"]


def data_for(name, copies=1, seed=0, n_rows=40):
    """Two data sets, repeated so that a larger stack needs no more iterations."""
    table = np.random.default_rng(seed).normal(size=(2, n_rows, 4))
    table[:, :4] += 8
    table = np.tile(table, (copies, 1, 1))
    return (table[..., :3], table[..., 3]) if "regression" in name else (table[..., :3],)


@functools.cache
def counted_call(name, copies=1, **options):
    data = map(Counted, data_for(name, copies))
    with rx.configure(memory_budget=2**34), counting() as tally:  # all in one tile
        return getattr(rx, name)(*data, **options), tally


def test_the_instrument_counts():
    x = Counted(np.arange(4.0))
    with counting() as tally:
        total = NAMESPACE.sum(2 * x[1:])
        assert tally.n_operations == 3 and not tally.synchronisations
        assert float(total) == 12
        np.asarray(x), x[x > 1], NAMESPACE.nonzero(x)
    assert len(tally.synchronisations) == 4


@pytest.mark.parametrize("name", SEARCHING + OTHERS)
def test_the_counted_call_is_the_real_one(name):
    fit, tally = counted_call(name)
    assert isinstance(fit.weights, Counted) and tally.n_operations > 100
    assert_allclose(fit.weights.values, getattr(rx, name)(*data_for(name)).weights, atol=1e-5)


@pytest.mark.parametrize("name", SEARCHING + OTHERS)
def test_nothing_grows_with_the_stack(name):
    few, many = (counted_call(name, copies)[1] for copies in (1, 15))
    assert many.n_operations <= few.n_operations
    assert len(many.synchronisations) <= len(few.synchronisations)


@pytest.mark.parametrize("name", SEARCHING)
def test_nothing_grows_with_the_subsamples(name):
    option = "n_directions" if name == "stahel_donoho" else "n_subsamples"
    few, many = (counted_call(name, **{option: count})[1].stretches() for count in (400, 4000))
    # Other finalists take other numbers of steps, so compare the work between synchronisations.
    assert many.keys() == few.keys()
    assert [ends for ends in many if many[ends] > few[ends]] == []


@pytest.mark.parametrize("n_steps", [1, 2, 9])
def test_a_loop_synchronises_at_most_once_a_step(n_steps):
    def step(count, last):
        return count + 1, count + 1 >= last

    with counting() as tally:
        iterate(step, Counted(np.zeros(3)), Counted(np.array([1, n_steps, 1])), max_iter=50)
    assert len(tally.synchronisations) <= n_steps


@pytest.mark.parametrize("name", SEARCHING + OTHERS)
def test_only_convergence_checks_and_the_report_synchronise(name):
    places = [each.stack for each in counted_call(name)[1].synchronisations]
    others = [stack for stack in places if stack[0][0] != "loops.py"]
    assert not any(file == "loops.py" for stack in others for file, _ in stack), "inside a step"
    assert len([stack for stack in others if "report.py" not in dict(stack)]) <= 1, others


@pytest.mark.parametrize("name", ["mm_regression", "mcd"])
def test_a_step_copies_nothing_from_the_host(name):
    """On PyTorch such a copy waits for the device."""
    with pytest.warns(rx.FitWarning, match="MAX_ITER"), counting() as one_step:
        getattr(rx, name)(*map(Counted, data_for(name, n_rows=200)), max_iter=1)
    with counting() as many_steps:
        getattr(rx, name)(*map(Counted, data_for(name, n_rows=200)))
    assert many_steps.n_operations > one_step.n_operations
    assert 0 < many_steps.n_uploads <= one_step.n_uploads


def test_a_wide_solve_takes_no_more_operations_than_a_narrow_one():
    def n_operations(size):
        matrices = Counted(np.tile(np.eye(size), (3, 1, 1)))
        with counting() as tally:
            solve(matrices, matrices[..., 0]), invert(matrices), inverse_cholesky(matrices)
        return tally.n_operations

    assert n_operations(20) == n_operations(2) < 20


def test_the_slowest_members_go_on_alone():
    sizes, lasts = [], np.ones(1024, int)
    lasts[::20], lasts[7], lasts[1000] = 3, 9, 99

    def step(count, last, _):
        sizes.append(count.shape[0])
        return count + 1, count + 1 >= last

    state, data = Counted(np.zeros(1024)), (Counted(lasts), Counted(np.zeros((1024, 2**14), bool)))
    count, n_iter, finished = (x.values for x in iterate(step, state, *data, max_iter=12))
    assert sizes == [1024, 53, 53, *[2] * 9]
    assert (count == np.minimum(lasts, 12)).all() and (n_iter == count).all()
    assert (finished == (lasts <= 12)).all()


@pytest.mark.parametrize(
    "name",
    [
        "m_scale",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ["mm_regression", "s_covariance", "stahel_donoho"]
        ),
    ],
)
def test_a_second_jax_call_does_not_compile(jax, name):
    events = []

    def listen(event, *_, **__):
        if event.startswith("/jax/core/compile/"):
            events.append(event)

    first, second = ([*map(jax.numpy.asarray, data_for(name, seed=s, n_rows=43))] for s in (0, 1))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        getattr(rx, name)(*first)
        assert events
        events.clear()
        getattr(rx, name)(*second)
        assert not events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
