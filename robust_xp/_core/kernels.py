"""The core's CUDA kernels: a candidate's squares, its score and its weights."""

from .._backend import Array
from .._native.cuda import Cases, Launch, Normal, NotServed, kernel_of
from .._native.cuda.primitives import norms, whitened
from .models import Model, RegressionModel, ScatterModel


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
