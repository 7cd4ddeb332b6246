"""With default settings, no estimator misses in more than 5% of the samples of a search case."""

import numpy as np
import pytest

from tests.helpers import search_cases
from tests.helpers.catalogue import quietly
from tests.helpers.search_cases import CASES, ESTIMATORS, answers, draw, misses


@pytest.mark.parametrize("rotate", [False, True], ids=["plain", "rotated"])
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (case.n > 200)) for case in CASES],
    ids=lambda case: "-".join(map(str, case)),
)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_at_most_one_miss_in_twenty(name, case, rotate, path):
    samples = draw(name, case, n_samples=20, rotate=rotate)
    missed = misses(name, samples, quietly(answers, name, samples))
    assert missed.sum() <= 1, f"missed samples {np.flatnonzero(missed)}"


def classical_answer(name, data, rows):
    """The classical fit to some of the rows, in the form of the estimator's answer."""
    X = data[0]
    if len(data) == 2:
        return (search_cases.least_squares(X[rows], data[1][rows]),) * (1 + (name == "mm"))
    moments = X[rows].mean(axis=0), np.cov(X[rows].T)
    distances = search_cases.distances(X, *moments)
    nearest = distances.argsort().argsort() < (sum(X.shape) + 1) // 2
    return {"s_scatter": moments, "mcd": (nearest,), "stahel_donoho": (distances > 4,)}[name]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_judge_tells_a_contaminated_fit_from_the_clean_one(name):
    samples = draw(name, search_cases.Case(100, 4, 0.25), n_samples=3, rotate=True)
    for rows, expected in [(slice(None), True), (slice(samples.n_bad, None), False)]:
        fits = [classical_answer(name, data, rows) for data in zip(*samples.data, strict=True)]
        assert misses(name, samples, zip(*fits, strict=True)).tolist() == [expected] * 3
