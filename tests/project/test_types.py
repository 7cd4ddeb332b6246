"""The source stays typed. What a checker infers is tested by mypy itself, in tests/static."""

import inspect
import re
import typing
from pathlib import Path

import robust_xp as rx
from robust_xp._formula.options import MMOptions
from robust_xp._losses import _BY_NAME
from robust_xp._record.estimator import starts
from robust_xp._util import types

MOST_ANY_IN_1000_LINES = 12


def test_any_is_rare():
    source = "".join(path.read_text("utf-8") for path in Path(rx.__file__).parent.rglob("*.py"))
    assert 1000 * len(re.findall(r"\bAny\b", source)) / source.count("\n") < MOST_ANY_IN_1000_LINES


def test_literals_list_the_names_that_are_accepted():
    assert set(typing.get_args(types.LossName)) == {*_BY_NAME, "rocke"}
    assert set(typing.get_args(types.Start)) == set(starts(False))
    assert set(typing.get_args(types.HighBreakdownStart)) == set(starts(True))


def test_formula_is_typed_with_the_options_of_its_default_estimator():
    options = inspect.get_annotations(rx.mm_regression)
    for name in ("X", "y", "fit_intercept", "return"):
        del options[name]
    assert inspect.get_annotations(MMOptions) == options
