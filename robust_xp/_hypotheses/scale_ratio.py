"""Rousseeuw and Yohai's (1984) analysis of variance: the ratio of two S scales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, clamp, constant, is_traced, namespace, to_host
from .._core.options import MAX_ITER
from .._data import Data, check_count, inner_fit
from .._estimators.problem import solve_problem
from .._estimators.regression.s import s_problem
from .._record.estimator import titles_of
from .._results.regression import RegressionFit
from .._util.types import Seed

MOST_VALUES = 2 * 10**9  # simulations times the entries of X: some minutes of fitting
_TILE_VALUES = 2**22


class ScaleRatio(NamedTuple):
    ratio: Array
    pvalue: Array
    partial_correlation: Array
    simulated: Array


def scale_ratio(reduced: Data, full: RegressionFit, n_simulations: int, rng: Seed) -> ScaleRatio:
    """The observed ratio, among those of normal errors on the same two designs.

    Outliers change the ratio's law, so the rows that the full fit rejects outright keep their
    residuals in every simulation.
    """
    record, xp = full._record, namespace(full.scale)
    data, breakdown = record.data, _checked_breakdown(full)
    loss, response = record.method.loss, data.y
    assert loss is not None and response is not None
    n_values = data.n_members * data.n_rows * data.n_params
    if check_count("n_simulations", n_simulations) * n_values > MOST_VALUES:
        raise ValueError(
            f"n_simulations times the size of X is {n_simulations * n_values:,}, but the limit is "
            f"{MOST_VALUES:,}. Use fewer, or test='wald'."
        )
    generator = np.random.default_rng(rng)
    seed = int(generator.integers(2**32))

    def ratios(y: Array) -> Array:
        scales = []
        for model in (reduced, data):
            X = xp.broadcast_to(model.X, (*y.shape, model.n_columns))
            model = replace(
                model, X=X, y=y, valid=xp.broadcast_to(record.used, y.shape), unscaled=None
            )
            # With one right side for both, the reduced model's scale cannot be the smaller.
            problem = s_problem(model, loss, breakdown, True)._replace(
                max_rejected=model.by_count(lambda n: breakdown * (n - data.n_params))
            )
            with inner_fit():
                scales.append(solve_problem(model, problem, None, MAX_ITER, seed).scale)
        return clamp(scales[0] / scales[1], 1.0)

    scaled = record.residuals / record.scale[..., None]
    gross = xp.abs(scaled) > full._cutoff(0.95, True, 1)[..., None]
    parts, tile = [], max(_TILE_VALUES // n_values, 1)
    for start in range(0, n_simulations, tile):
        shape = min(tile, n_simulations - start), *(1,) * len(data.stack), data.n_rows
        errors = constant(generator.standard_normal(shape), scaled)
        parts.append(ratios(xp.where(gross, scaled, errors)))
    ratio, simulated = ratios(response[None, ...])[0, ...], xp.moveaxis(xp.concat(parts), 0, -1)
    as_large = xp.sum(xp.astype(~(simulated < ratio[..., None]), ratio.dtype), axis=-1)
    pvalue = (1 + as_large) / (1 + n_simulations)
    return ScaleRatio(ratio, pvalue, xp.sqrt(1 - 1 / ratio**2), simulated)


def _checked_breakdown(full: RegressionFit) -> float:
    record = full._record
    if not record.estimator.has_m_scale:
        which = titles_of(lambda e: e.has_m_scale, "or")
        raise ValueError(
            f"The scale test needs an {which} fit, not {record.method.title}. Use test='wald'."
        )
    if record.data.freq_weights is not None:
        raise ValueError(
            "The scale test cannot honour freq_weights: it draws one error for each row. Repeat "
            "the rows, or use test='wald'."
        )
    if is_traced(record.details.breakdown):
        raise ValueError("The scale test cannot run under jax.jit or jax.vmap. Call it outside.")
    breakdowns = np.unique(to_host(record.details.breakdown))
    if breakdowns.size > 1:
        raise ValueError("The scale test needs one breakdown point for the whole stack.")
    return round(float(breakdowns[0]), 7)
