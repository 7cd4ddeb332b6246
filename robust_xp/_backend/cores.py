"""How many cores this process may use, and so how many threads a call starts by default."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_HIERARCHIES = Path("/sys/fs/cgroup")


def available_cores() -> int:
    """The cores in the process's affinity mask, up to its smallest cgroup quota, rounded up."""
    has_mask = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _quotas())])


def default_threads() -> int:
    """`available_cores`, or ``OMP_NUM_THREADS`` if that is fewer.

    Process pools such as joblib's and Dask's set that variable in their workers. It may list a
    count for each level of nesting, of which the first applies.
    """
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = available_cores()
    return min(int(asked), cores) if asked.isdecimal() and int(asked) > 0 else cores


def _quotas() -> Iterator[float]:
    """The CPU quotas, in cores, of the process's cgroups and of their ancestors.

    A container often mounts its own group as the root, so some of these folders may not exist.
    """
    try:
        lines = _MEMBERSHIP.read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        files: tuple[str, ...]
        if not controllers:  # version 2
            root, files = _HIERARCHIES, ("cpu.max",)
        elif "cpu" in controllers.split(","):
            root, files = _HIERARCHIES / "cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                text = " ".join((root / folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
            except (OSError, ValueError):  # no such group, or the quota "max"
                continue
            if quota > 0 and period > 0:  # version 1 writes no quota as -1
                yield quota / period
