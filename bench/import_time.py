"""What ``import robust_xp`` adds to importing NumPy and scipy.special.

Run ``python bench/import_time.py``. Each measurement is made in a new interpreter.
"""

import os
import statistics
import subprocess
import sys
import tempfile

REPEATS = 15
PROBE = """
import time
start = time.perf_counter()
import numpy, scipy.special
middle = time.perf_counter()
import robust_xp
print(middle - start, time.perf_counter() - middle)
"""


def measure(cache):
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
    output = subprocess.check_output([sys.executable, "-c", PROBE], text=True, env=environment)
    return tuple(map(float, output.split()))


def main():
    with tempfile.TemporaryDirectory() as cache:
        measure(cache)  # writes the bytecode, as an installation does
        base, added = zip(*(measure(cache) for _ in range(REPEATS)), strict=True)
    for name, seconds in ("numpy and scipy.special", base), ("robust_xp adds", added):
        print(f"{name:24} median {statistics.median(seconds):.3f} s, least {min(seconds):.3f} s")


if __name__ == "__main__":
    main()
