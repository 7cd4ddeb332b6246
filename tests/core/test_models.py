"""The search takes any `Model`, with or without a penalty, and copies keep a subclass's fields."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import robust_xp as rx
from robust_xp._core.criteria import FixedScale, TrimmedSum
from robust_xp._core.descent import descend
from robust_xp._core.models import Model, RegressionModel, ScatterModel
from robust_xp._core.plans import TRIMMED
from robust_xp._core.search import search_from

VALUES = np.array([2.1, 2.4, 1.7, 2.9, 3.3, -0.2, 0.3, -0.4, 9.0])


@dataclass(frozen=True)
class RidgeLocation(Model):
    """Squares ``(x - m)^2`` and the penalty ``strength * m^2``."""

    strength: float
    per_square: float = 1.0  # the loss's slope in the square, at a weight of 1
    params_shape = ()

    def squares(self, params):
        return (self.columns - params[..., None]) ** 2

    def floor(self, params):
        return np.full_like(params, 1e-30)

    def penalized(self, loss, params):
        return loss + self.strength * params**2

    def step(self, params, weights, curvature, step_size):
        weights = weights * self.per_square
        target = (weights * self.columns).sum(-1) / (weights.sum(-1) + self.strength)
        return params + np.minimum(step_size, 1) * (target - params)


@pytest.mark.parametrize("strength", [0.0, 0.5, 20.0])
def test_a_penalised_trimmed_sum_against_all_subsets(strength):
    def fit(rows):
        centre = sum(rows) / (len(rows) + strength)
        return sum((x - centre) ** 2 for x in rows) + strength * centre**2, centre

    expected = min(map(fit, itertools.combinations(VALUES, 5)))[1]
    model = RidgeLocation(VALUES[None, None], strength)
    found = search_from(model, TrimmedSum(np.array([4.0])), VALUES[None], TRIMMED, 100)
    assert_allclose(found.params.item(), expected)


def test_a_penalised_m_step_against_a_scalar_minimiser():
    loss, c = rx.losses.Biweight(), 6.0
    model = RidgeLocation(VALUES[None, None], 0.3, per_square=3 / c**2)
    start, threshold = np.array([[2.0]]), np.array([[c**2]])
    found = descend(model, FixedScale(None, loss), start, threshold, max_iter=200)
    expected = optimize.minimize_scalar(lambda m: loss.rho(VALUES - m, c).sum() + 0.3 * m**2)
    assert_allclose(found.params.item(), expected.x, rtol=1e-6)


@pytest.mark.parametrize("base", [RegressionModel, ScatterModel])
def test_copies_keep_a_subclasss_fields(base):
    @dataclass(frozen=True)
    class Penalised(base):
        strength: float = 0.0

    identity = np.eye(2)[None]
    model = Penalised(np.ones((1, 2, 5)), identity, np.ones((1, 2)), strength=5.0)
    copies = [
        model.in_float32(),
        model.with_products(),
        model.with_least_noise(),
        model.on_rows(np.array([[0, 2]])),
        model.transformed(identity),
    ]
    assert [copy.strength for copy in copies] == [5.0] * 5
