"""How fits are computed: settings of the process, which a ``with`` block overrides locally."""

import contextlib
import contextvars
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

from .cores import default_threads

T = TypeVar("T")

# The open blocks of this thread or task with their values, innermost first.
_Blocks = tuple[tuple[object, dict[str, Any]], ...]
_blocks = contextvars.ContextVar[_Blocks]("blocks", default=())

LEAST_BUDGET = 2**20


class Default(int):
    """A number that the user did not choose."""


@dataclass
class _Value(Generic[T]):
    """A value for the process. Once withdrawn, it points to the one that it had replaced."""

    value: T
    instead: "_Value[T] | None" = None


class _Setting(Generic[T]):
    """Reads as the innermost open block has it, or else as the process has it."""

    def __init__(self, default: T) -> None:
        self.latest = _Value(default)

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> T:
        for _, values in _blocks.get():
            if self._name in values:
                return values[self._name]
        latest = self.latest
        return latest.value if latest.instead is None else self.of_process().value

    def of_process(self) -> _Value[T]:
        latest = self.latest
        while latest.instead is not None:
            latest = latest.instead
        return latest

    def __set__(self, instance: object, value: T) -> None:
        self.latest = _Value(value)


class _Settings:
    memory_budget = _Setting[int](Default(256 * 2**20))
    n_threads = _Setting(default_threads())
    compiled = _Setting(True)
    progress = _Setting(True)


settings = _Settings()


def configure(
    *,
    memory_budget: int | None = None,
    n_threads: int | None = None,
    compiled: bool | None = None,
    progress: bool | None = None,
) -> contextlib.AbstractContextManager[object]:
    """Set how fits are computed, for every thread of the process.

    The memory and the threads change no result beyond rounding. ``with configure(...)`` acts as
    `config_context`, except that other threads can see its values until the block is entered.

    Parameters
    ----------
    memory_budget : int, optional
        Bytes for intermediate arrays, beyond the data and the results. Until it is set, 256 MiB on
        the CPU, and on a GPU up to a quarter of the memory that is free when a call starts.
    n_threads : int, optional
        Threads that share the tiles of a call on the CPU. At first, one for each core that the
        process may use, within its cgroup's quota and ``OMP_NUM_THREADS``.
    compiled : bool, optional
        False uses the array code, in the input's own library, even where a compiled stage exists.
        The two run the same search, but rounding can lead them to different local minima.
    progress : bool, optional
        False turns off the bar that tqdm, if it is installed, shows in a terminal or a notebook
        once a call has run for three seconds.
    """
    block = Block(_checked(memory_budget, n_threads, compiled, progress))
    block.publish()
    return block


def config_context(
    *,
    memory_budget: int | None = None,
    n_threads: int | None = None,
    compiled: bool | None = None,
    progress: bool | None = None,
) -> contextlib.AbstractContextManager[object]:
    """Set how fits are computed, for one ``with`` block.

    The settings hold for the thread or asyncio task that enters the block, and for the workers of
    the fits made inside. The memory and the threads change no result beyond rounding.

    Parameters
    ----------
    memory_budget : int, optional
        Bytes for intermediate arrays, beyond the data and the results. Until it is set, 256 MiB on
        the CPU, and on a GPU up to a quarter of the memory that is free when a call starts.
    n_threads : int, optional
        Threads that share the tiles of a call on the CPU. At first, one for each core that the
        process may use, within its cgroup's quota and ``OMP_NUM_THREADS``.
    compiled : bool, optional
        False uses the array code, in the input's own library, even where a compiled stage exists.
        The two run the same search, but rounding can lead them to different local minima.
    progress : bool, optional
        False turns off the bar that tqdm, if it is installed, shows in a terminal or a notebook
        once a call has run for three seconds.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> with rx.config_context(memory_budget=32 * 2**20, n_threads=1):
    ...     fit = rx.mm_regression(stars.X, stars.y)
    """
    return Block(_checked(memory_budget, n_threads, compiled, progress))


def _checked(
    memory_budget: int | None, n_threads: int | None, compiled: bool | None, progress: bool | None
) -> dict[str, object]:
    """The settings that were given."""
    changes: dict[str, object] = {}
    counts = {"memory_budget": (memory_budget, LEAST_BUDGET), "n_threads": (n_threads, 1)}
    for name, (value, least) in counts.items():
        if value is None:
            continue
        if not (isinstance(value, Integral) and value >= least):
            raise ValueError(f"{name} must be an integer of at least {least:,}, not {value!r}.")
        changes[name] = int(value)
    for name, switch in {"compiled": compiled, "progress": progress}.items():
        if switch is None:
            continue
        if not isinstance(switch, bool):
            raise ValueError(f"{name} must be True or False, not {switch!r}.")
        changes[name] = switch
    return changes


def block_settings() -> dict[str, Any]:
    """What the open blocks set, as a `Block` takes it to another thread or process."""
    return {name: x for _, values in reversed(_blocks.get()) for name, x in values.items()}


class Block:
    """Settings for the thread or task that enters. Blocks may end in any order."""

    def __init__(self, values: dict[str, object]) -> None:
        self._values = values
        self._published: list[tuple[_Value[object], _Value[object]]] = []
        self._outranked: tuple[_Blocks, _Blocks] = ((), ())

    def publish(self) -> None:
        """Set the values for the process, until the block is entered or closed."""
        for name, value in self._values.items():
            setting, new = vars(_Settings)[name], _Value(value)
            self._published.append((new, setting.of_process()))
            setting.latest = new
        # A plain call inside a block takes effect there too.
        before = _blocks.get()
        after = tuple(
            (block, {name: x for name, x in values.items() if name not in self._values})
            for block, values in before
        )
        _blocks.set(after)
        self._outranked = before, after

    def _withdraw(self) -> None:
        for new, replaced in self._published:
            new.instead = replaced
        before, after = self._outranked
        if _blocks.get() is after:
            _blocks.set(before)

    def __enter__(self) -> "Block":
        self._withdraw()
        _blocks.set(((self, self._values), *_blocks.get()))
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._withdraw()
        _blocks.set(tuple(entry for entry in _blocks.get() if entry[0] is not self))
