"""What the code of a user's function does, whatever its layout, comments and docstring."""

import dis
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_LAYOUT_ONLY = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN"}


def _steps(code: types.CodeType) -> Iterator[tuple[str, object]]:
    """Operations and their arguments."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT_ONLY]
    offsets = [step.offset for step in steps]
    for step in steps:
        if step.opcode in dis.hasconst:
            yield "LOAD_CONST", code.co_consts[step.arg or 0]
        elif step.opname == "LOAD_SMALL_INT":
            yield "LOAD_CONST", step.argval
        elif step.opcode in dis.hasjrel:
            yield step.opname, int(np.searchsorted(offsets, step.argval))
        else:
            argument = step.argval if isinstance(step.argval, str | tuple) else step.arg
            yield step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument


def all_steps(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    for name, value in _steps(code):
        if isinstance(value, types.CodeType):
            yield from all_steps(value)
        else:
            yield name, value


def instructions(code: types.CodeType, describe: Callable[[Any], object]) -> list[Any]:
    n_arguments = code.co_argcount + code.co_kwonlyargcount
    return [code.co_varnames[:n_arguments]] + [
        [
            name,
            instructions(value, describe) if isinstance(value, types.CodeType) else describe(value),
        ]
        for name, value in _steps(code)
    ]


def outline(code: types.CodeType) -> Iterator[str]:
    """The names, numbers and strings in the code, which are the same for every interpreter."""
    for name, value in all_steps(code):
        if name in ("LOAD_GLOBAL", "LOAD_ATTR"):
            yield value
        elif name == "LOAD_CONST":
            yield from _literals(value)


def _literals(value: object) -> Iterator[str]:
    if isinstance(value, slice):
        value = (value.start, value.stop, value.step)
    if isinstance(value, tuple | frozenset):
        for item in value:
            yield from _literals(item)
    elif type(value) in (int, float, str):
        yield ascii(value)
