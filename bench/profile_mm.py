"""Where a stacked MM fit spends its time on NumPy, and how near it is to the machine's peak.

    python bench/profile_mm.py

Everything runs on one core, on data sets of n=100, p=4 with 10% bad leverage points. It needs
Linux or macOS.
"""

import product_counter  # isort: skip

import argparse
import collections
import signal
import sys
import time
from pathlib import Path

import numpy as np
from harness import figure, median_time, one_core, print_head, print_machine, print_row, timed

import robust_xp as rx

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.search_cases import Case, regression_samples

PACKAGE = Path(rx.__file__).parent
LEAST_SHARE = 0.02  # smaller entries are not shown


def sampled_stacks(function, seconds):
    """The share of the time that `function` spends under each stack of robust_xp's functions."""
    times, last = collections.Counter(), time.perf_counter()

    def sample(_, standardized):
        nonlocal last
        stack = []
        while standardized:
            stack.append(standardized.f_code)
            standardized = standardized.f_back
        now = time.perf_counter()
        times[tuple(reversed(stack))] += now - last
        last = now

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    try:
        median_time(function, seconds)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    shares, total = collections.Counter(), times.total()
    for stack, spent in times.items():
        own = (code for code in stack if Path(code.co_filename).is_relative_to(PACKAGE))
        shares[tuple(own)] += spent / total
    return shares


def is_stage(code):
    """Whether this is a named step of the estimator, rather than plumbing or arithmetic."""
    path = Path(code.co_filename)
    in_the_algorithm = path.parent.name != "_backend" and path.stem not in ("models", "criteria")
    return in_the_algorithm and "." not in code.co_qualname


def print_stages(shares, each):
    print_head(
        "Profile by stage",
        "Each stage includes those indented below it. Sampled every millisecond.",
        *["Stage", "Share", "Microseconds a fit"],
    )
    within = collections.Counter()
    for stack, share in shares.items():
        stages = tuple(code.co_name for code in stack if is_stage(code))
        for depth in range(1, len(stages) + 1):
            within[stages[:depth]] += share

    def show(parent, indent):
        for stages, share in within.most_common():
            if stages[:-1] == parent and share >= LEAST_SHARE:
                is_wrapper = share > 0.95
                if not is_wrapper:
                    name = "&emsp;" * indent + f"`{stages[-1]}`"
                    print_row(name, f"{share:.0%}", figure(1e6 * share * each))
                show(stages, indent + (not is_wrapper))

    show((), 0)


def print_functions(shares, each):
    print_head(
        "Profile by function",
        "The time in each function's own array operations.",
        *["Function", "Share", "Microseconds a fit"],
    )
    innermost = collections.Counter()
    for stack, share in shares.items():
        innermost[stack[-1].co_qualname.replace(".<locals>", "") if stack else "other"] += share
    for name, share in innermost.most_common():
        if share >= LEAST_SHARE:
            print_row(f"`{name}`", f"{share:.0%}", figure(1e6 * share * each))


def peak_rate(dtype, size):
    """Operations a second in the best of several products of large square matrices."""
    matrix = np.ones((size, size), dtype)
    other = matrix.copy()  # a product with itself could take a cheaper routine
    return 2 * size**3 / min(timed(lambda: matrix @ other)[0] for _ in range(5))


def print_products(function, count, whole, size):
    with product_counter.counting() as (operations, seconds):
        function()
    print_head(
        "Matrix products",
        f"The peak is that of a product of two {size:,} x {size:,} matrices. The last column is "
        "how much of the fit's time its products would take at that rate, and so is the share of "
        "the peak that the whole fit reaches.",
        *["Precision", "Mflop a fit", "Share of the time", "Gflop/s in products", "Peak Gflop/s"],
        "Share of the peak",
    )
    reached = 0
    for dtype, n_operations in sorted(operations.items()):
        peak = peak_rate(dtype, size)
        reached += n_operations / peak / whole
        print_row(
            *[dtype, figure(n_operations / count / 1e6), f"{seconds[dtype] / whole:.1%}"],
            *[figure(n_operations / seconds[dtype] / 1e9), figure(peak / 1e9)],
            f"{n_operations / peak / whole:.1%}",
        )
    total = figure(operations.total() / count / 1e6)
    print_row("all", total, f"{seconds.total() / whole:.1%}", "", "", f"{reached:.1%}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--members", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=3, help="how long to sample")
    parser.add_argument("--peak-size", type=int, default=1500)
    options = parser.parse_args()
    X, y = regression_samples(Case(100, 4, 0.1), options.members).data

    def fit():
        return rx.mm_regression(X, y)

    print_machine()
    fit()
    whole = median_time(fit, options.seconds)
    each = whole / options.members
    print(f"\nA stack of {options.members:,} takes {figure(1e6 * each)} microseconds a fit.")
    shares = sampled_stacks(fit, options.seconds)
    print_stages(shares, each)
    print_functions(shares, each)
    print_products(fit, options.members, whole, options.peak_size)


if __name__ == "__main__":
    one_core(main)
