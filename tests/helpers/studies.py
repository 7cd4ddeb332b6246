"""A small study, and ways to watch it run."""

import time
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path

import robust_xp as rx
from robust_xp import simulate as sim

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1"


def study(**changes):
    """The study of the version 1 checkpoint, which must stay as it is."""
    return {
        "scenarios": sim.grid(sim.regression, n=20, p=1, contamination=[0, 0.2]),
        "estimators": {
            "LS": sim.least_squares,
            "S": partial(rx.s_regression, loss=rx.losses.Optimal(), breakdown=0.25),
        },
        "measures": {
            "bias": sim.bias(slice(None)),
            "efficiency": sim.efficiency("LS", sim.median_error()),
            "scale": lambda fit, sample: fit.scale - 1,
        },
        "n_replications": 10,
        "chunk_size": 4,
        "rng": 7,
        "progress": False,
    } | changes


def table(results):
    return results.to_frame().to_dict("records")


class Counting(Executor):
    """Computes at once, and counts."""

    count = 0

    def submit(self, function, /, *args):
        self.count += 1
        future = Future()
        future.set_result(function(*args))
        return future


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


CLEAN = "regression(n=20, p=1, contamination=0)"
