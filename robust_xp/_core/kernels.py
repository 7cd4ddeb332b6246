"""The core's CUDA kernels: a candidate's squares, its score and its weights."""

import functools

import numpy as np

from .._backend import Array
from .._losses import LQQ, Biweight, Huber, Loss
from .._losses.polynomial import PiecewisePolynomial
from .._native.cuda import Cases, Launch, Normal, NotServed, kernel_of
from .._native.cuda.primitives import norms, whitened
from .criteria import Criterion, FixedScale, MScale, TrimmedSum
from .models import Model, RegressionModel, ScatterModel
from .screening import rough_scores

_loss_table = functools.lru_cache(maxsize=64)(PiecewisePolynomial._table)


def _squares_or_scores(
    model: Model, params: Array, caps: Array | None = None, frequency: Array | None = None
) -> Array:
    """The model's squares, or given `caps` their truncated sums."""
    definition = type(model).squares
    if definition is RegressionModel.squares and params.ndim == 3:
        return norms(params[:, :, None, :], model.columns, caps=caps, frequency=frequency)
    if definition is ScatterModel.squares and isinstance(model, ScatterModel) and model.is_rough:
        Launch.padded(model.columns.shape[-1])
        whitener, logdet, n_flat = whitened(params, model.ridge(params))
        # The first score is the constant 1, which is no part of a distance.
        return norms(whitener, model.columns, model._volume(logdet, n_flat), 1, caps, frequency)
    raise NotServed


def _regressions(normal: Normal) -> Cases:
    for n_rows in (100, 7):
        columns = normal(5, n_rows)
        yield RegressionModel(columns, normal(5, 5), 0 * normal(5)), normal(8, 5)


def _scatters(normal: Normal) -> Cases:
    columns = normal(5, 100)
    columns[:, 0] = 1
    model = ScatterModel(columns, normal(5, 5), 0 * normal(5)).with_products(rough=True)
    weights = normal(8, 1, 100) ** 2
    moments = (columns[:, None] * weights) @ columns[:, None].mT
    yield model, moments / moments[..., :1, :1]


kernel_of(RegressionModel.squares, _regressions)(_squares_or_scores)
kernel_of(ScatterModel.squares, _scatters)(_squares_or_scores)


def _candidates_to_rank(normal: Normal) -> Cases:
    for model, params in (*_scatters(normal), *_regressions(normal)):
        rejected, frequency = normal() ** 2, normal(model.columns.shape[-1]) ** 2
        yield model, TrimmedSum(rejected), params, normal(1) ** 2
        yield model, MScale(rejected, Biweight(), freq_weights=frequency), params, normal(1) ** 2


@kernel_of(rough_scores, _candidates_to_rank)
def _(model: Model, criterion: Criterion, params: Array, reference: Array) -> Array:
    caps = criterion.rough_truncation(reference)
    if caps is None or type(criterion).rough_score is not Criterion.rough_score:
        raise NotServed
    return _squares_or_scores(model, params, caps, criterion.freq_weights)


def _squares_under(losses: tuple[Loss, ...], normal: Normal) -> Cases:
    for loss, n_rows in zip(losses, (100, 37, 600), strict=False):
        squares, threshold = normal(8, n_rows) ** 2, 1 + normal(8) ** 2
        squares[:, 0, 0], threshold[0, 1] = 1e6, np.nan
        frequency = None if n_rows == 100 else normal(n_rows) ** 2
        yield MScale(normal() ** 2, loss, freq_weights=frequency), squares, threshold


def _bounded_losses(normal: Normal) -> Cases:
    return _squares_under((Biweight(), LQQ()), normal)


def _all_losses(normal: Normal) -> Cases:
    return _squares_under((Biweight(), LQQ(), Huber()), normal)


def _by_candidate(launch: Launch, squares: Array, threshold: Array) -> tuple[Array, Array]:
    if squares.ndim != 3:
        raise NotServed
    launch.padded(squares.shape[-1])
    return launch.reals(squares, *squares.shape), launch.reals(threshold, *squares.shape[:2])


def _of_loss(launch: Launch, loss: Loss) -> tuple[Array, int, int, bool]:
    if not isinstance(loss, PiecewisePolynomial):
        raise NotServed
    is_even, table = _loss_table(loss)
    return launch.table(table), table.shape[1], table.shape[2], is_even


@kernel_of(Criterion.total, _all_losses, like=1)
def _(criterion: Criterion, squares: Array, threshold: Array) -> Array:
    launch = Launch("truncated_sums", squares)
    inputs = _by_candidate(launch, squares, threshold)
    members, count, n = squares.shape
    frequency = launch.reals(criterion.freq_weights, members, n)
    totals = launch.output(members, count)
    launch.by_blocks(members * count, n, *inputs, frequency, count, n, totals)
    return totals


def _loss_sums(
    criterion: FixedScale, squares: Array, threshold: Array, with_moments: bool = True
) -> tuple[Array, Array | None]:
    launch = Launch("loss_sums", squares)
    loss, inputs = _of_loss(launch, criterion.loss), _by_candidate(launch, squares, threshold)
    members, count, n = squares.shape
    frequency = launch.reals(criterion.freq_weights, members, n)
    sums = launch.output(members, count), launch.output(members, count) if with_moments else None
    launch.by_blocks(members * count, n, *inputs, frequency, *loss, count, n, *sums)
    return sums


kernel_of(MScale._sums, _bounded_losses, like=1)(_loss_sums)


@kernel_of(FixedScale.total, _all_losses, like=1)
def _(criterion: FixedScale, squares: Array, threshold: Array) -> Array:
    return _loss_sums(criterion, squares, threshold, with_moments=False)[0]


def _loss_weights(
    criterion: FixedScale, squares: Array, threshold: Array, is_curvature: bool = False
) -> Array:
    launch = Launch("loss_weights", squares)
    loss, inputs = _of_loss(launch, criterion.loss), _by_candidate(launch, squares, threshold)
    members, count, n = squares.shape
    weights, top_slope = launch.output(members, count, n), criterion.loss._top_slope
    launch.by_blocks(members * count, n, *inputs, *loss, is_curvature, top_slope, n, weights)
    return weights


kernel_of(FixedScale.weights, _all_losses, like=1)(_loss_weights)
kernel_of(FixedScale.curvature, _all_losses, like=1)(
    functools.partial(_loss_weights, is_curvature=True)
)
