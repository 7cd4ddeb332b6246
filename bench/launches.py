"""What a call would cost a GPU: its array operations, and its waits for the device.

    python bench/launches.py                          # 10,000 data sets, at a budget of 4 GiB
    python bench/launches.py --members 1 --columns 20

NumPy does the arithmetic behind an array type that counts, so no GPU is needed and none is timed.
A view, such as a slice or a transpose, is an operation that launches nothing. A batched solver
counts as one operation, though a library makes several launches for it.
"""

import argparse
import sys
from pathlib import Path

import robust_xp as rx

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers import search_cases
from tests.helpers.counting import Counted, counting

ESTIMATORS = ["mm", "s_scatter", "stahel_donoho", "lts", "mcd"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["mm", "lts", "mcd"])
    parser.add_argument("--members", type=int, default=10_000)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--columns", type=int, default=4)
    parser.add_argument("--memory-budget", type=int, default=4096, help="in MiB")
    options = parser.parse_args()
    rx.configure(memory_budget=options.memory_budget * 2**20)
    case = search_cases.Case(options.rows, options.columns, 0.1)
    print("| Estimator | Operations | Without views | Waits | Copies from the host |")
    print("|---|---|---|---|---|")
    for name in options.estimators:
        function = search_cases.ESTIMATORS[name].function
        data = map(Counted, search_cases.draw(name, case, options.members).data)
        with counting() as tally:
            getattr(rx, function)(*data)
        launches = tally.n_operations - tally.n_views
        counts = tally.n_operations, launches, len(tally.synchronisations), tally.n_uploads
        print(f"| `{function}` | {' | '.join(f'{x:,}' for x in counts)} |", flush=True)


if __name__ == "__main__":
    main()
