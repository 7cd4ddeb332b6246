"""robust_xp beside R and its Python peers, on the same data in one run.

    python bench/speed.py                                   # NumPy, and JAX on the large stack
    python bench/speed.py --backend cupy --device cuda:0    # or jax, torch
    python bench/speed.py --cases stack1000 --estimators mm --peers R --extras

All estimators have their default settings. The data is float64, with 10% bad leverage points.
Peers that are not installed are left out.
"""

import argparse
import contextlib
import functools
import importlib.util
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from devices import BACKENDS, Jax, NumPy
from harness import (
    N_CORES,
    TITLES,
    figure,
    median_time,
    milliseconds,
    one_core,
    print_head,
    print_machine,
    print_row,
    ratio,
    timed,
)
from peers import PYTHON_PEERS, start_r
from scipy import stats

import robust_xp as rx
from robust_xp._backend import to_host

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers import search_cases

LONGEST_TURNS = 8  # seconds, after which a case gets no further turn
ESTIMATORS = ["mm", "s_scatter", "stahel_donoho", "lts", "mcd"]


class Work(NamedTuple):
    count: int
    n: int
    p: int
    estimators: tuple = tuple(ESTIMATORS)

    def __str__(self):
        return (f"{self.count:,} of " if self.count > 1 else "") + f"n={self.n:,}, p={self.p}"


CASES = {
    "one": Work(1, 100, 4),
    "stack1000": Work(1000, 100, 4),
    "n1000": Work(1, 1000, 10),
    "n10000": Work(1, 10_000, 10),
    "n100000": Work(1, 100_000, 20, ("mm", "lts", "mcd")),  # R takes minutes over the others
}
ON_JAX = [("stack1000", "mm"), ("stack1000", "s_scatter")]

OBJECTIVES = {
    "mm": lambda X, y, _, s_params: search_cases.s_objective(X, y, s_params),
    "lts": search_cases.lts_objective,
    "s_scatter": search_cases.s_scatter_objective,
    "mcd": lambda X, kept: search_cases.mcd_objective(X, kept > 0),
}


@functools.lru_cache(maxsize=1)
def data_for(case, name):
    count, n, p, _ = CASES[case]
    return search_cases.draw(name, search_cases.Case(n, p, 0.1), count).data


def fitter(case, name, backend):
    """A function that fits the case and waits for the result. Its data is already on the device."""
    data = [backend.array(x if len(x) > 1 else x[0]) for x in data_for(case, name)]
    estimator = getattr(rx, search_cases.ESTIMATORS[name].function)
    return lambda: backend.wait(estimator(*data))


class Rivals:
    """R on one BLAS thread and on all cores. The faster of the two is the one to beat."""

    def __init__(self, processes, options):
        self.processes, self.options = processes, options

    def time(self, name, data):
        """R's fastest timing and its timing on one core, or None for both."""
        some = [x[: self.options.members] for x in data]
        timings = [r.time(name, some, least=self.options.seconds) for r in self.processes]
        if not (timings and all(timings)):
            return None, None
        return best_of(timings), timings[0]


def best_of(timings):
    return min(timings, key=lambda each: each.seconds) if all(timings) else None


def in_turns(run, time_r, on_numpy, options):
    """Our best time and R's, those on one core, and the array code's, from turns under one load."""
    turns, start = [], time.perf_counter()
    ours = functools.partial(median_time, run, options.seconds)
    while len(turns) < options.turns and time.perf_counter() - start < LONGEST_TURNS:
        whole, (fastest, single), alone, array = ours(), time_r(), 0, 0
        if on_numpy:
            alone = one_core(ours)
            with rx.configure(compiled=False):
                array = ours()
        turns.append((whole, fastest, alone, single, array))
    whole, fastest, alone, single, array = zip(*turns, strict=True)
    return min(whole), best_of(fastest), min(alone), best_of(single), min(array)


def seconds_of(timing):
    return timing.seconds if timing else None


def objectives(case, name, fit, r_timing):
    """Ours and R's, each recomputed from its estimates and averaged over the members R fitted."""
    if name not in OBJECTIVES:
        return "-", "-"
    ours = [to_host(x) for x in search_cases.ESTIMATORS[name].answer(fit)]
    ours = ours if CASES[case].count > 1 else [x[None] for x in ours]
    data = [x[: r_timing.n_fitted if r_timing else 50] for x in data_for(case, name)]

    def mean(answers):
        return (
            f"{np.mean([OBJECTIVES[name](*one) for one in zip(*data, *answers, strict=False)]):.6g}"
        )

    return mean(ours), mean(r_timing.answers(ours)) if r_timing else "-"


def disagreement(fit, reference):
    """The largest difference from NumPy's estimates, and how many members differ by over 1e-5."""
    fields = ["params", "scale"] if hasattr(fit, "params") else ["location", "covariance"]
    count = np.size(reference.status)
    gaps = [np.abs(to_host(getattr(fit, name)) - getattr(reference, name)) for name in fields]
    worst = np.hstack([np.reshape(gap, (count, -1)) for gap in gaps]).max(axis=1)
    n_apart = np.count_nonzero(~(worst <= 1e-5))
    return f"{worst.max():.0e}" + (f" ({n_apart} of {count:,} over 1e-5)" if n_apart else "")


def against_r(jobs, backend, rivals, options):
    """Print the main table, and return our seconds for one fit of each job."""
    on_numpy = backend.name == "numpy"
    print_head(
        f"{backend.description or 'NumPy'}, beside R",
        f"Milliseconds for one fit, after a warm-up: each side's best median of up to "
        f"{options.turns} turns. R is timed inside R, on the first "
        f"{options.members} members of a stack, and the faster of one BLAS thread and {N_CORES} "
        "counts. The objectives are the S scale for "
        "MM, the trimmed sum for LTS and the log-determinant for scatter; lower is better."
        + (
            " One core holds both sides to one thread. Array code turns the compiled stages off."
            if on_numpy
            else ""
        ),
        *["Work", "Estimator", "robust_xp", "R", "Ratio"],
        *(
            ["One core", "Array code"]
            if on_numpy
            else ["First call, s", "Gap to NumPy", "Memory, MB"]
        ),
        *["Objective", "R's objective"],
    )
    ours = {}
    for case, name in jobs:
        work, run = CASES[case], fitter(case, name, backend)
        first, fit = timed(run)
        time_r = functools.partial(rivals.time, name, data_for(case, name))
        whole, fastest, alone, single, array = in_turns(run, time_r, on_numpy, options)
        ours[case, name] = each = whole / work.count
        if on_numpy:
            pairs = (single, alone), (fastest, array)
            own = [figure(ratio(seconds_of(theirs), taken / work.count)) for theirs, taken in pairs]
        else:
            own = [figure(max(first - whole, 0)), disagreement(fit, fitter(case, name, NumPy())())]
            own.append(figure(ratio(backend.peak_bytes(run), 1e6)))
        print_row(
            *[work, TITLES[name], milliseconds(each), milliseconds(seconds_of(fastest))],
            *[figure(ratio(seconds_of(fastest), each)), *own],
            *objectives(case, name, fit, fastest),
        )
    return ours


def against_python(ours, peers, options):
    print_head(
        "Beside the Python peers",
        "Milliseconds for one fit. A peer fits a stack's members in a loop, on the number shown. "
        "statsmodels' estimators try only deterministic starts, and CovDetMM adds an MM step.",
        *["Work", "Estimator", "Peer", "Members", "robust_xp", "Peer's time", "Ratio"],
    )
    for (case, name), each in ours.items():
        for title, peer in peers.items():
            if peer.rival_of != name:
                continue
            timing = peer.time(data_for(case, name), options.seconds, options.peer_limit)
            skipped = f"skipped: over {options.peer_limit:g} s, judging by fewer rows"
            print_row(
                *[CASES[case], TITLES[name], title, timing.n_fitted if timing else "-"],
                *[milliseconds(each), milliseconds(timing.seconds) if timing else skipped],
                figure(ratio(seconds_of(timing), each)),
            )


def croux_samples(scheme, count):
    """Section 5 of Croux, Van Aelst and Dehon (2003): vertical outliers or bad leverage points."""
    rng = np.random.default_rng(list(scheme.encode()))
    table = rng.normal(size=(count, 100, 5))
    bad = table[:, : 0 if scheme == "NOR" else int(scheme[2:])]
    bad = bad[..., 4:] if scheme.startswith("VO") else bad
    bad[...] = 5 * stats.chi.ppf(0.99, 5) + 0.1**0.5 * bad
    return table[..., :4].copy(), table[..., 4].copy()


def croux_cells(backend, rivals, options):
    count, ours, theirs = options.replications, 0.0, []
    for percent in (50, 25):
        for scheme in ["NOR", "VO10", "VO20", "BL10", "BL20"]:
            data = croux_samples(scheme, count)
            X, y = map(backend.array, data)

            def run(X=X, y=y, breakdown=percent / 100):
                return backend.wait(rx.cov_regression(X, y, breakdown=breakdown))

            if not theirs:
                run()  # warm-up
            ours += timed(run)[0]
            theirs.append(seconds_of(rivals.time(f"cov_regression_{percent}", data)[0]))
    in_r = sum(theirs) * count if all(theirs) else None
    print_head(
        "The ten S-CovReg cells of Croux, Van Aelst and Dehon",
        f"Seconds for five sampling schemes at two breakdown points, on {backend.name}. R's loop "
        f"over CovSest is timed on {min(options.members, count)} samples a cell and scaled up.",
        *["Fits", "robust_xp", "R", "Ratio"],
    )
    print_row(f"{10 * count:,}", figure(ours), figure(in_r), figure(ratio(in_r, ours)))


def tuning_constants():
    measures = ["breakdown", "efficiency", "shape_efficiency", "scale_efficiency"]
    print_head(
        "Fifty tuning constants",
        "Milliseconds for one call with fifty new targets, in the slowest of dimensions 1 to 20.",
        *["Loss", *(f"`{measure}`" for measure in measures)],
    )
    rng = np.random.default_rng(0)

    def slowest(loss, measure):
        ranges = {"huber": (0.98, 0.999), "rocke": (0.3, 0.8)}
        low, high = (0.01, 0.5) if measure == "breakdown" else ranges.get(loss, (0.5, 0.99))

        def uncached(dim):
            rx.tuning_constant(loss, dim=dim, **{measure: rng.uniform(low, high, 50)})

        return max(median_time(functools.partial(uncached, dim), 0.008) for dim in range(1, 21))

    for loss in ["biweight", "optimal", "hampel", "tanh", "rocke", "huber"]:
        times = [
            None if (loss, m) == ("huber", "breakdown") else slowest(loss, m) for m in measures
        ]
        print_row(loss, *map(milliseconds, times))


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--backend", choices=BACKENDS)
    add("--turns", type=int, default=3, help="how often each side is timed")
    add("--device", help="such as cpu or cuda:0")
    add("--cases", nargs="*", choices=CASES, default=list(CASES))
    add("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    add("--peers", nargs="*", choices=["R", *PYTHON_PEERS], default=["R", *PYTHON_PEERS])
    add("--extras", nargs="*", choices=["croux", "tuning"], default=["croux", "tuning"])
    add("--members", type=int, default=50, help="how many members of a stack R fits")
    add("--seconds", type=float, default=0.5, help="repeat shorter timings for this long")
    add("--peer-limit", type=float, default=20, help="skip Python fits of more seconds than this")
    add("--replications", type=int, default=1000, help="samples in each of Croux's cells")
    add("--memory-budget", type=int, metavar="MiB", help="a GPU gains from a few thousand")
    return parser.parse_args()


def main():
    options = parse_options()
    if options.memory_budget:
        rx.configure(memory_budget=options.memory_budget * 2**20)
    backend = BACKENDS[options.backend or "numpy"](options.device)
    jobs = [
        (case, name)
        for case in options.cases
        for name in options.estimators
        if name in CASES[case].estimators
    ]
    peers = {
        title: peer
        for title, peer in PYTHON_PEERS.items()
        if title in options.peers and peer.is_installed()
    }
    with contextlib.ExitStack() as stack:
        threads = sorted({1, N_CORES}) if "R" in options.peers else []
        processes = [r for count in threads if (r := stack.enter_context(start_r(count)))]
        rivals = Rivals(processes, options)
        packages = sorted({peer.distribution for peer in peers.values()})
        print_machine(packages, [processes[0].versions if processes else "without R"])

        ours = against_r(jobs, backend, rivals, options) if jobs else {}
        if "croux" in options.extras:
            croux_cells(backend, rivals, options)
        if "tuning" in options.extras:
            tuning_constants()
        for_jax = [job for job in jobs if job in ON_JAX]
        if for_jax and not options.backend and importlib.util.find_spec("jax"):
            against_r(for_jax, Jax("cpu"), rivals, options)
        if peers and ours:
            against_python(ours, peers, options)


if __name__ == "__main__":
    main()
