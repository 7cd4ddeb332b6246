"""What an estimator's record declares takes effect, and every estimator is documented."""

import functools
import inspect
import re
from dataclasses import replace

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._estimators.regression import lad
from robust_xp._record import estimator as records
from robust_xp._record.check import Check
from robust_xp._record.estimator import Estimator, estimator_of
from tests.helpers.catalogue import BY_NAME, contaminated, quietly

TABLE = contaminated((60, 3))
X, Y = TABLE[:, :-1], TABLE[:, -1]
BY_FUNCTION = {estimator.function: estimator for estimator in reversed(BY_NAME.values())}
FUNCTIONS = sorted(BY_FUNCTION)
# Public functions that return a fit, but through an estimator or from a fit that they are given.
WRAPPERS = {"by_group", "formula", "monitor", "reweight", "rolling", "select"}


def test_every_public_estimator_is_in_the_catalogue():
    functions = {name: x for name in rx.__all__ if inspect.isfunction(x := getattr(rx, name))}
    estimators = {
        name
        for name, function in functions.items()
        if estimator_of(function) or re.search(r"\wFit\b", str(function.__annotations__["return"]))
    }
    assert estimators - WRAPPERS - {"m_scale"} == set(FUNCTIONS)


@pytest.mark.parametrize("name", [x for x in FUNCTIONS if x != "autoregression"])
def test_a_public_function_leads_to_the_record_of_its_fits(name):
    function = getattr(rx, name)
    fit = BY_FUNCTION[name]._replace(options=None).on(TABLE)
    assert estimator_of(function) is fit._record.estimator
    assert estimator_of(functools.partial(function, nan_policy="omit")) is fit._record.estimator


def test_other_callables_have_no_record():
    assert estimator_of(np.mean) is None
    assert estimator_of(None) is None


def test_a_name_is_taken_once():
    with pytest.raises(ValueError, match="Two estimators are called 'mcd'"):
        Estimator("mcd", "another")


@pytest.mark.parametrize("name", [*FUNCTIONS, "m_scale", "reweight"])
def test_docstrings_are_complete(name):
    text = getattr(rx, name).__doc__
    assert "``" in text.split("Returns\n")[0], "no formula"
    for section in ("See Also", "References", "Examples"):
        assert re.search(rf"^ *{section}\n *---", text, re.MULTILINE), section
    related = re.findall(r"^ *([\w, ]+) : ", text.split("See Also")[1], re.MULTILINE)
    assert {x for names in related for x in names.split(", ")} <= set(rx.__all__)


def test_a_check_joins_the_one_warning_of_a_public_call(monkeypatch):
    check = Check("large", lambda x: x.scale > 100, lambda x: "the scale is large.", warns="always")
    monkeypatch.delitem(records._BY_NAME, lad.LAD.name)
    monkeypatch.setattr(lad, "LAD", replace(lad.LAD, checks=(check,)))
    rx.lad_regression(X, Y)
    rx.m_regression(X, 1000 * Y)  # which only starts from it
    with pytest.warns(rx.FitWarning, match="MAX_ITER.*he scale is large") as caught:
        rx.lad_regression(X, 1000 * Y, max_iter=1)
    assert len(caught) == 1


def test_a_named_start_honours_max_iter_and_says_if_it_stopped():
    table = contaminated((3000, 6))
    data = table[:, :-1], table[:, -1]
    alone = quietly(rx.lts_regression, *data, reweight=False, max_iter=1)
    assert alone.status == rx.Status.MAX_ITER
    with pytest.warns(rx.FitWarning, match="MAX_ITER"):
        fit = rx.mm_regression(*data, initial="lts", max_iter=1)
    np.testing.assert_array_equal(fit.initial.params, alone.params)


def test_mm_refuses_a_start_of_low_breakdown_by_name():
    with pytest.raises(ValueError, match=r"'lms', 'lts', .* not 'lad'"):
        rx.mm_regression(X, Y, initial="lad")
