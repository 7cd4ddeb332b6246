"""The estimators against robustbase and rrcov, whose results `make.R` has stored."""

import json
from pathlib import Path

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers import r_comparisons as compare

pytestmark = pytest.mark.usefixtures("path")

RESULTS = json.loads(Path(__file__).with_name("r_results.json").read_text())


def case_of(kind, name):
    case = RESULTS[kind][name]
    if "table" in case:
        table = np.array(case["table"])
    else:
        data = getattr(rx.datasets, name)()
        has_response = kind == "regression" or name == "stars"
        table = np.c_[data.X, data.y] if has_response else data.X
    data = {"X": table[:, :-1], "y": table[:, -1]} if kind == "regression" else {"X": table}
    return case | data


def cases(*kinds):
    pairs = [(kind, name) for kind in kinds for name in RESULTS[kind]]
    return pytest.mark.parametrize("case", [pytest.param(case_of(*x), id=x[1]) for x in pairs])


@cases("regression")
@pytest.mark.parametrize(
    "comparison",
    [
        compare.s_and_mm,
        compare.mm_standard_errors,
        compare.weighted_mm,
        compare.smdm,
        compare.lts,
        compare.scales,
    ],
)
def test_regression(comparison, case):
    comparison(case)


@cases("scatter")
@pytest.mark.parametrize("comparison", [compare.s_scatter, compare.mcd])
def test_scatter(comparison, case):
    comparison(case)


@cases("scatter", "wide")
@pytest.mark.parametrize("comparison", [compare.raw_ogk, compare.mrcd])
def test_scatter_of_any_width(comparison, case):
    comparison(case)
