"""Order statistics of long NumPy rows.

NumPy sorts up to 256 values in vector registers, which is fast everywhere. Its partition of longer
rows uses an instruction that some processors (AMD's Zen 4) run many times slower. There it pays to
sort short blocks, and to keep of each only the window in which the wanted rank can be expected.
"""

import functools
import math
import time
from collections.abc import Callable

import numpy as np

BLOCK = 256
_LEAST_SIZE = 4096  # below it, the extra calls cost more than they save


def neighbours(x: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """The `low`-th and `high`-th smallest of each row, for ranks that differ by at most 1."""
    if x.shape[-1] <= BLOCK:
        x = np.sort(x)
        return x[..., low], x[..., high]
    if x.size >= _LEAST_SIZE and _blocks_are_faster():
        return by_blocks(x, low, high)
    return by_partition(x, low, high)


def by_partition(x: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.partition(x, low)
    return x[..., low], x[..., low] if high == low else np.fmin.reduce(x[..., high:], axis=-1)


def by_blocks(x: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    *shape, n = x.shape
    x = x.reshape(-1, n)
    n_blocks = -(-n // BLOCK)
    length = -(-n // n_blocks)
    # Dealt out like cards, so that the blocks are alike even if the row is in order.
    blocks = np.empty((len(x), n_blocks, length), x.dtype)
    dealt = n_blocks * (length - 1)
    blocks[..., :-1] = x[:, :dealt].reshape(len(x), -1, n_blocks).mT
    blocks[..., -1] = np.inf
    blocks[:, : n - dealt, -1] = x[:, dealt:]
    blocks.sort()

    # The rank within a block is hypergeometric. The window is wide enough for nearly every row.
    spread = math.sqrt(length * (1 - 1 / n_blocks)) / 2
    margin = int(spread * math.sqrt(2 * math.log(60 * n_blocks))) + 2
    start, stop = max(low // n_blocks - margin, 0), min(high // n_blocks + margin + 1, length)
    kept = blocks[..., start:stop].reshape(len(x), -1)
    inner = neighbours if kept.shape[-1] <= BLOCK else by_partition
    first, second = inner(kept, low - start * n_blocks, high - start * n_blocks)

    # They are right if nothing that was dropped lies on the wrong side of them.
    right = second < np.inf
    if start > 0:
        right &= blocks[..., start - 1].max(axis=-1) <= first
    if stop < length:
        right &= blocks[..., stop].min(axis=-1) >= second
    if not right.all():
        first, second = first.copy(), second.copy()
        first[~right], second[~right] = by_partition(x[~right], low, high)
    return first.reshape(shape), second.reshape(shape)


@functools.cache
def _blocks_are_faster() -> bool:
    """A trial of a millisecond or two. Both ways are exact, so its outcome changes no result."""
    x = np.random.default_rng(0).random((48, 1000))

    def best_time(method: Callable[..., object]) -> float:
        times = []
        for rows in np.split(x, 3):
            start = time.perf_counter()
            method(rows, 500, 500)
            times.append(time.perf_counter() - start)
        return min(times)

    return best_time(by_blocks) < best_time(by_partition)
