"""Evaluate checks for all members of a fit, and write the warnings and notes about them."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from .._backend import Array, full, indices, is_traced, namespace, numerics, to_host, tree_map
from .._data import Data
from .._data.report import describe_member
from .._record.check import Check, Checks, Record
from .._record.record import FitRecord

Value = TypeVar("Value")

# A stack's warning tests only so many of the screened members, so that its cost is bounded.
MOST_TESTED = 8
_CHANCE_DEVIATIONS = 3  # Poisson standard deviations by which a count must exceed its false alarms


@functools.lru_cache(maxsize=256)
def listed_checks(general: Checks, own: Checks) -> Checks:
    """An estimator's `own` check replaces a `general` one of the same name."""
    return tuple({check.name: check for check in (*general, *own)}.values())


def applies(check: Check[Record], fit: Record) -> bool:
    return check.applies is None or check.applies(fit)


def marks(check: Check[Record], fit: Record) -> Array:
    """Where `check` finds a problem, with the stack's shape. A member with no fit has none."""

    with numerics(fit.weights):
        found = _marks_if_any(check, fit)
    return full(fit.data.stack, False, fit.weights) if found is None else found


def _marks_if_any(check: Check[Record], fit: Record) -> Array | None:
    return fit._once(check, lambda: _evaluate(check, fit, None)[0])


def is_known_false(flags: Array) -> bool:
    """Whether no flag is set. It waits for a device, so it is for skipping whole checks."""
    if type(flags) is np.bool_:
        return not flags
    if type(flags) is np.ndarray:
        return not np.count_nonzero(flags)
    return not is_traced(flags) and not bool(namespace(flags).any(flags))


def _evaluate(check: Check[Record], fit: Record, most: int | None) -> tuple[Array | None, bool]:
    """The marks, or None for none, among the `most` highest scores; and if no more were picked."""
    data = fit.data
    if 0 in data.stack:
        return None, True
    if check.screen is None:
        return _find(check, fit), True
    scores = check.screen(fit)
    if scores is None or is_known_false(picked := scores > 0):
        return None, True
    if is_traced(picked) or not data.stack:
        return picked & _find(check, fit), True

    xp, scores = namespace(picked), to_host(scores).ravel()
    places = np.flatnonzero(scores > 0)
    is_complete = most is None or places.size <= most
    if not is_complete:
        places = places[np.argsort(-scores[places], kind="stable")[:most]]
    n_tested = places.size
    if not isinstance(picked, np.ndarray):  # few distinct shapes, since JAX compiles each
        places = np.resize(places, 1 << (n_tested - 1).bit_length())
    found = xp.concat([full((1,), False, picked), _find(check, members_at(fit, places))])
    sources = np.zeros(data.n_members, int)
    sources[places[:n_tested]] = 1 + np.arange(n_tested)
    return data.stacked(xp.take(found, indices(sources, fit.weights), axis=0)), is_complete


def _find(check: Check[Record], fit: Record) -> Array:
    return check.find(fit) & namespace(fit.used).any(fit.used, axis=-1)


def members_at(fit: Record, places: np.ndarray | int) -> Record:
    """The record of the members at `places` in the flattened stack; for an integer, of one fit."""
    stack = fit.data.stack
    index = np.unravel_index(places, stack)

    def picker(n_axes: int) -> Callable[[Array], Array]:
        def pick(x: Array) -> Array:
            xp = namespace(x)
            x = xp.broadcast_to(x, (*stack, *x.shape[n_axes:]))  # a given start may be shared
            if np.ndim(places) == 0:
                return x[(*map(int, index), ...)]
            if isinstance(x, np.ndarray):  # `take` would copy all of a broadcast array
                return x[index]
            flat = xp.reshape(x, (fit.data.n_members, *x.shape[len(stack) :]))
            return xp.take(flat, indices(places, x), axis=0)

        return pick

    def part_of(value: object, pick: Callable[[Array], Array]) -> object:
        if isinstance(value, FitRecord):
            pick = picker(len(value.data.stack))
        elif not isinstance(value, Data):
            return tree_map(pick, value)
        fields = {x.name for x in dataclasses.fields(value)} - {"method", "labels"}
        parts = {name: part_of(getattr(value, name), pick) for name in fields}
        return dataclasses.replace(value, **parts)  # type: ignore[arg-type]

    return part_of(fit, picker(len(stack)))  # type: ignore[return-value]


def warnings_of(fit: FitRecord, checks: Iterable[Check[Any]]) -> list[str]:
    """What to say when `fit` is made, from those of `checks` that apply and may warn."""
    stack, notes = fit.data.stack, []
    due = ("always",) if stack else ("always", "single")
    with numerics(fit.weights):
        for check in checks:
            if check.warns not in due or not applies(check, fit):
                continue
            if stack:
                found, is_complete = _evaluate(check, fit, MOST_TESTED)
            else:
                found, is_complete = _marks_if_any(check, fit), True
            if found is None or is_known_false(found):
                continue
            found = to_host(found)
            expected = check.false_alarms * found.size
            if not stack or found.sum() > expected + _CHANCE_DEVIATIONS * expected**0.5:
                notes.append(_note(check, fit, found, is_complete))
    return notes


def notes_of(fit: FitRecord, checks: Iterable[Check[Any]]) -> list[str]:
    """What a summary says: one note for each check that marks a member."""
    with numerics(fit.weights):
        found = [(check, _marks_if_any(check, fit)) for check in checks]
        marked = [(check, x) for check, x in found if x is not None and not is_known_false(x)]
    return [_note(check, fit, to_host(x)) for check, x in marked]


def _note(
    check: Check[FitRecord], fit: FitRecord, found: np.ndarray, is_complete: bool = True
) -> str:
    stack = fit.data.stack
    first = int(np.argmax(found))
    with numerics(fit.weights):
        text = check.message(members_at(fit, first) if stack else fit)
    if not stack:
        return text[:1].upper() + text[1:]
    count = f"{'' if is_complete else 'at least '}{found.sum():,} of {found.size:,}"
    return (
        f"The check {check.name} marks {count} fits; see checks(). "
        f"In {describe_member(fit.data, first)}, {text}"
    )


def of_initial(check: Check[Record], message: Callable[[Record], str]) -> Check[FitRecord]:
    """`check` for a fit that inherits the faults of its `initial`, if that has the check."""

    def on_initial(function: Callable[[Record], Value]) -> Callable[[FitRecord], Value]:
        return lambda fit: function(fit.initial)  # type: ignore[arg-type]

    return Check(
        check.name,
        on_initial(check.find),
        on_initial(message),
        screen=check.screen and on_initial(check.screen),
        warns=check.warns,
        false_alarms=check.false_alarms,
        applies=lambda fit: fit.initial is not None and check in fit.initial.estimator.checks,
    )


def coefficient_name(fit: FitRecord, place: int) -> str:
    """How a message refers to ``params[place]`` of a linear fit."""
    data = fit.data.as_given
    column = place - data.fit_intercept
    if column < 0:
        return "the intercept"
    return f"the coefficient of {data.labels.describe_columns([column])}"
