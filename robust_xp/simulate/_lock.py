"""One run at a time in a checkpoint folder.

The system holds the lock for the process, so it ends with the process, however that dies. It is a
record lock, as forked workers would inherit one from `flock` and keep it after their parent died.
"""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

_NAME = ".lock"
_TAKEN = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)

# A record lock does not keep out the process's own threads, so they look here.
_runs: dict[tuple[int, int, int], object] = {}


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` if need be, and refuse it if another run has it."""
    folder.mkdir(parents=True, exist_ok=True)
    place, this_run = folder.stat(), object()
    key = os.getpid(), place.st_dev, place.st_ino
    if _runs.setdefault(key, this_run) is not this_run:
        raise _refusal(folder)
    try:
        with _lock_file(folder / _NAME):
            yield
    finally:
        del _runs[key]


@contextlib.contextmanager
def _lock_file(path: Path) -> Iterator[None]:
    while True:
        try:
            file = path.open("ab")
        except OSError as error:
            if error.errno not in _READ_ONLY or os.access(path.parent, os.W_OK):
                raise
            break  # a folder that can only be read needs no lock
        with file:
            _take(file.fileno(), path.parent)
            if not _is_at(file.fileno(), path):  # the run before removed it as it ended
                continue
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    path.unlink()
            return
    yield


def _take(descriptor: int, folder: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _TAKEN:
            raise _refusal(folder) from None
        warnings.warn(
            f"The file system of {folder} has no locks ({error}), so see to it yourself that only "
            "one run uses this checkpoint at a time.",
            stacklevel=1,
        )


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _refusal(folder: Path) -> RuntimeError:
    return RuntimeError(
        f"The checkpoint {folder} is in use by another run. Wait for that run to end or stop it, "
        "or name another folder. simulate.load(folder) shows its results so far."
    )
