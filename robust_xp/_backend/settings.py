"""How much memory and how many threads a call may use."""

import contextlib
import os
from dataclasses import dataclass
from numbers import Integral


@dataclass
class _Settings:
    memory_budget: int = 256 * 2**20
    n_threads: int = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    compiled: bool = True


settings = _Settings()


def configure(
    *, memory_budget: int | None = None, n_threads: int | None = None, compiled: bool | None = None
) -> contextlib.AbstractContextManager[object]:
    """Set how fits are computed, for the process or for a ``with`` block.

    The memory and the threads change no result beyond rounding.

    Parameters
    ----------
    memory_budget : int, optional
        Bytes for intermediate arrays, beyond the data and the results. 256 MiB at first; on a GPU,
        a few GiB give larger tiles and so fewer launches.
    n_threads : int, optional
        Threads that share the tiles of a call on the CPU. At first, one for each available core.
    compiled : bool, optional
        False uses the array code even where a compiled stage exists. The two run the same search,
        but rounding can lead them to different local minima.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> with rx.configure(memory_budget=32 * 2**20, n_threads=1):
    ...     fit = rx.mm_regression(stars.X, stars.y)
    """
    changes = {"memory_budget": (memory_budget, 2**20), "n_threads": (n_threads, 1)}
    for name, (value, least) in changes.items():
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise ValueError(f"{name} must be an integer of at least {least:,}, not {value!r}.")
    if not (compiled is None or isinstance(compiled, bool)):
        raise ValueError(f"compiled must be True or False, not {compiled!r}.")
    restore = contextlib.ExitStack()
    if compiled is not None:
        restore.callback(setattr, settings, "compiled", settings.compiled)
        settings.compiled = compiled
    for name, (value, _) in changes.items():
        if value is not None:
            restore.callback(setattr, settings, name, getattr(settings, name))
            setattr(settings, name, int(value))
    return restore
