"""A MODEL of the device memory traffic of a fit on CuPy, in MB. No GPU is used, and none is timed.

    python bench/traffic.py                           # stacks of 1,000 with n=100, p=4
    python bench/traffic.py --quick --details         # stacks of 100, and where the bytes go

It needs CuPy installed, with or without CUDA, and g++. NumPy and a host build of the kernels do the
arithmetic, and `tests/helpers/traffic.py` costs each call as CuPy would carry it out.
"""

import argparse
import sys
from pathlib import Path

import robust_xp as rx

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers import cupy_stand_in
from tests.helpers.traffic import ESTIMATORS, traffic_of


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--estimators", nargs="+", default=ESTIMATORS)
    parser.add_argument("--members", type=int, default=1000)
    parser.add_argument("--quick", dest="members", action="store_const", const=100)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--columns", type=int, default=4)
    parser.add_argument("--details", action="store_true", help="list the largest shares")
    options = parser.parse_args()
    cupy_stand_in.install()

    def megabytes(count):
        return f"{count / options.members / 1e6:.1f}"

    print("| Modelled MB a fit | Array code | With the kernels |")
    print("|---|---|---|")
    details = []
    for name in options.estimators:
        totals = []
        for compiled in (False, True):
            with rx.config_context(compiled=compiled):
                traffic = traffic_of(name, options.members, options.rows, options.columns)
            totals.append(megabytes(traffic.by_operation.total()))
        print(f"| `{name}` | {' | '.join(totals)} |", flush=True)
        for shares in (traffic.by_operation, traffic.by_place):
            largest = (f"{part} {megabytes(count)}" for part, count in shares.most_common(6))
            details.append(f"{name}: {', '.join(largest)}")
    if options.details:
        print("", *details, sep="\n")


if __name__ == "__main__":
    main()
