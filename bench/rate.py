"""How near each main estimator comes to the machine's matrix-product rate, on one core.

    python bench/rate.py

The work of a fit is the multiplications and additions in the array code's matrix products. Order
statistics, losses and small systems count for nothing, although they take time.
"""

import product_counter  # isort: skip

import numpy as np
from harness import (
    TITLES,
    figure,
    median_time,
    one_core,
    print_head,
    print_machine,
    print_row,
    timed,
)
from speed import CASES, ESTIMATORS, NumPy, fitter

import robust_xp as rx

PEAK_SIZE = 1500


def peak_rate(dtype):
    """Operations a second in the best of several products of large square matrices."""
    matrix = np.ones((PEAK_SIZE, PEAK_SIZE), dtype)
    other = matrix.copy()  # a product with itself could take a cheaper routine
    return 2 * PEAK_SIZE**3 / min(timed(lambda: matrix @ other)[0] for _ in range(5))


def share_of_peak(fit, peaks):
    with rx.configure(compiled=False), product_counter.counting() as operations:
        fit()
    at_peak = sum(count / peaks[dtype] for dtype, count in operations.items())
    return f"{at_peak / median_time(fit, 0.5):.0%}"


def main():
    print_machine()
    peaks = {dtype: peak_rate(dtype) for dtype in ("float32", "float64")}
    rates = " and ".join(
        f"{figure(rate / 1e9)} Gflop/s in {dtype}" for dtype, rate in peaks.items()
    )
    print_head(
        "Share of the matrix-product rate",
        f"The share of a fit's time that its matrix products would take at {rates}, the rates of a "
        f"product of two {PEAK_SIZE:,} x {PEAK_SIZE:,} matrices.",
        *["Work", *(TITLES[name] for name in ESTIMATORS)],
    )
    for case, work in CASES.items():
        fits = [name in work.estimators and fitter(case, name, NumPy()) for name in ESTIMATORS]
        print_row(work, *(share_of_peak(fit, peaks) if fit else "-" for fit in fits))


if __name__ == "__main__":
    one_core(main)
