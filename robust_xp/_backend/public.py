"""`@public`: what every public function and result class has in common."""

import functools
import inspect
import itertools
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

from .._util.keywords import check_keywords
from .calls import routed
from .gradients import METHODS_WITH_GRADIENT, detaching, refusing_gradient

Public = TypeVar("Public", bound=Callable[..., Any])

_SPECIAL_METHODS = ("__getitem__", "__repr__", "__str__", "_repr_html_")
_GIVE_TEXT = ("summary",)
_PASS_ON = ("refit", "options")  # they compute nothing, and a fit's library must not decide theirs


def public(definition: Public) -> Public:
    """Mark a function, or the methods that a class itself defines, as called by users.

    A call then takes its input's fastest route, and a mistyped option gets a suggestion. A function
    takes the name of its public package, by which pickles know it wherever its file may move.
    """
    if isinstance(definition, type):
        _wrap_methods(definition)
        return definition
    call: Any = detaching(_entry_point(definition))
    parts = definition.__module__.split(".")
    call.__module__ = ".".join(itertools.takewhile(lambda part: part[0] != "_", parts))
    return call


def _entry_point(function: Callable[..., object], gives_text: bool = False) -> Any:
    run = routed(function, gives_text)

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> Any:
        try:
            return run(*arguments, **options)
        except TypeError:  # Python's own message for a mistyped option suggests nothing
            parameters = inspect.signature(function).parameters
            check_keywords(function, [name for name in options if name not in parameters])
            raise

    return call


def _wrap_methods(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if (name.startswith("_") and name not in _SPECIAL_METHODS) or name in _PASS_ON:
            continue
        if isinstance(member, FunctionType):
            setattr(cls, name, _guarded(name, _entry_point(member, name in _GIVE_TEXT)))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(_guarded(name, routed(member.fget))))
        elif isinstance(member, functools.cached_property):
            member.func = _guarded(name, routed(member.func))


def _guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    return method if name in METHODS_WITH_GRADIENT else refusing_gradient(method)
