"""JAX's and PyTorch's CPU arrays beside NumPy's, in CPU time on one thread."""

import argparse
import time
import warnings

import jax
import numpy as np
import torch

import robust_xp as rx

LIBRARIES = {"NumPy": np.asarray, "JAX": jax.device_put, "PyTorch": torch.asarray}
CALLS = {
    "`mm_regression`": lambda X, y: rx.mm_regression(X, y).params,
    "`mm_regression` and `stderr`": lambda X, y: rx.mm_regression(X, y).stderr,
    "`covariance`": lambda X, y: rx.covariance(X).covariance,
    "`mcd`": lambda X, y: rx.mcd(X).covariance,
}


def seconds(function, *data):
    start = time.process_time()
    jax.block_until_ready(function(*data))
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a stack of 1,000, not 10,000")
    n_members = 1000 if parser.parse_args().quick else 10_000
    jax.config.update("jax_enable_x64", True)
    rx.configure(n_threads=1, progress=False)
    warnings.simplefilter("ignore", rx.FitWarning)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_members, 100, 4))
    y = X.sum(axis=-1) + rng.normal(size=X.shape[:-1])

    one = jax.device_put(X[0]), jax.device_put(y[0])
    first = seconds(lambda X, y: str(rx.mm_regression(X, y).summary()), *one)
    print(f"The first MM fit on JAX, with its summary: {first:.2f} s\n")
    print("| n=100, p=4 | Data sets | NumPy, ms | JAX / NumPy | PyTorch / NumPy |")
    print("|---|---|---|---|---|")
    for title, call in CALLS.items():
        for count, index, n_rounds in [(n_members, ..., 3), (1, 0, 30)]:
            data = [(place(X[index]), place(y[index])) for place in LIBRARIES.values()]
            rounds = [[seconds(call, *each) for each in data] for _ in range(n_rounds)]
            own, *others = np.min(rounds, axis=0)
            ratios = " | ".join(f"{other / own:.2f}" for other in others)
            print(f"| {title} | {count:,} | {1e3 * own:.2f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
