"""The core's compiled stages: what each needs of the array code's objects, and gives back."""

import functools
from typing import Any

import numpy as np

from .._backend import Array
from .._losses import Biweight, Loss
from .._losses.polynomial import PiecewisePolynomial
from .._native import blank, run
from . import scales
from .criteria import Criterion, FixedScale, MScale, TrimmedSum
from .descent import Optimum, descend
from .models import MomentModel, RegressionModel, ScatterModel, Shape
from .models.moments import direct_moments
from .plans import QUANTILE, SMOOTH, TRIMMED, Plan
from .rows import Rows
from .search import find_optimum
from .standardize import Sample, Standardized, standardize
from .subsets import Draws
from .tau import TauScale
from .trimming import widening

Arguments = dict[str, Any]

_IS_SCATTER = {RegressionModel: False, ScatterModel: True}
# How each compiled criterion converges. A plan that does otherwise stays in the array code.
_CONVERGES = {
    MScale: SMOOTH.converge,
    TauScale: SMOOTH.converge,
    TrimmedSum: TRIMMED.converge,
    Criterion: QUANTILE.converge,
}


@standardize.compiled()
def _(
    sample: Sample,
    fit_intercept: bool,
    high_breakdown: bool = False,  # it matters only with rows to draw in, which are handed back
    model_type: type[MomentModel] | None = None,
) -> tuple[Standardized, Array]:
    X = sample.X
    _, n_rows, n_columns = X.shape
    size = fit_intercept + n_columns + (sample.y is not None)
    centre, spread, noise = blank(X, size), blank(X, size), blank(X, size)
    columns, transform = blank(X, size, n_rows), blank(X, size, size)
    radii, tied_share = blank(X, n_rows, dtype=np.float32), blank(X, n_columns)
    count, has_categories = blank(X, dtype=np.intp), blank(X, dtype=bool)
    handed_back = run(
        "standardize", X, **_of_sample(sample), centre=centre, spread=spread, columns=columns,
        transform=transform, noise=noise, squared_radii=radii, tied_share=tied_share,
        count=count, has_categories=has_categories,
    )  # fmt: skip
    model_type = model_type or (ScatterModel if sample.y is None else RegressionModel)
    model = model_type(columns, transform, noise, freq_weights=sample.freq_weights)
    shrinkage = np.ndarray(X.shape[:2], X.dtype, _ONES[X.dtype], strides=(0, 0))
    done, collinear = ~handed_back, np.zeros(tied_share.shape, bool)
    return Standardized(
        sample, count, centre, spread, radii, shrinkage, model.with_least_noise(), tied_share,
        has_categories, done, done, collinear,
    ), handed_back  # fmt: skip


# Read-only, for a view that repeats one number at no cost in memory.
_ONES = {np.dtype(kind): kind(1).tobytes() for kind in (np.float32, np.float64)}


@find_optimum.compiled(shared=2)
def _(
    standardized: Standardized, criterion: Criterion, draws: Draws, plan: Plan, max_iter: int
) -> tuple[tuple[MomentModel, Optimum, Array], Array] | None:
    model = standardized.model
    of_model, of_criterion = describe_model(model), describe_criterion(criterion)
    if not (of_model and of_criterion) or _CONVERGES.get(type(criterion)) is not plan.converge:
        return None
    ratio = criterion.ratio if isinstance(criterion, TauScale) else 0.0
    is_quantile = type(criterion) is Criterion
    if is_quantile:  # it is screened in float64, in one round that takes no steps
        is_served = not plan.in_float32 and [x.steps for x in plan.rounds] == [0]
    else:
        is_served = plan.in_float32 and plan.handicap == 1
    if not is_served or (ratio and of_model["is_scatter"]):
        return None
    small, large = plan.sample_sizes(model.columns.shape[1])
    optimum, disagreement = blank_optimum(model, 1), blank(model.columns)
    handed_back = run(
        "find_optimum", model.columns, **describe_rows(standardized), **of_model, **of_criterion,
        **describe_draws(draws), **optimum._asdict(), disagreement=disagreement,
        has_categories=standardized.has_categories if model.fits_categories else None,
        small=small, large=large, shortlist=plan.shortlist, rounds=_as_array(plan.rounds),
        max_iter=as_int(max_iter), widening=widening(model.residual_dim), ratio=ratio,
        is_quantile=is_quantile, handicap=plan.handicap,
    )  # fmt: skip
    return (model, optimum, disagreement), handed_back


@descend.compiled()
def _(
    model: MomentModel,
    criterion: Criterion,
    params: Array,
    threshold: Array,
    *,
    max_iter: int,
    tolerance: float | None = None,
    step_size: float = 1.0,
) -> tuple[Optimum, Array] | None:
    of_model, of_criterion = describe_model(model, params), describe_criterion(criterion)
    if not (of_model and of_criterion) or type(criterion) not in (FixedScale, MScale):
        return None
    weights = model.freq_weights
    if weights is None and of_model["is_scatter"]:  # a regression's rows of zeros do no harm
        weights = model.columns[:, 0, :] != 0
    optimum = blank_optimum(model, params.shape[1])
    handed_back = run(
        "descend", model.columns, **of_model, **of_criterion, **optimum._asdict(),
        row_weights=weights, starts=params, thresholds=threshold, max_iter=as_int(max_iter),
        tolerance=tolerance or 0.0, step_size=step_size,
    )  # fmt: skip
    return optimum, handed_back


@direct_moments.compiled()
def _(columns: Array, weights: Array) -> tuple[Array, Array] | None:
    members, size, _ = columns.shape
    if not size or weights.shape[0] != members:
        return None
    moments = blank(columns, weights.shape[1], size, size)
    return moments, run("moments", columns, columns=columns, weights=weights, moments=moments)


@ScatterModel.shape.compiled()
def _(model: ScatterModel, params: Array) -> tuple[Shape, Array] | None:
    if not (of_model := describe_model(model, params)):
        return None
    _, count, size, _ = params.shape
    flat = np.zeros((len(params), count, size - 1), bool)
    shape = Shape(blank(params, count, size - 1, size), flat, blank(params, count))
    return shape, run("shape", params, **of_model, params=params, **shape._asdict())


@ScatterModel.squares.compiled()
def _(model: ScatterModel, params: Array) -> tuple[Array, Array] | None:
    if not (of_model := describe_model(model, params)):
        return None
    squares = blank(params, params.shape[1], model.columns.shape[-1])
    return squares, run("squares", params, **of_model, params=params, squares=squares)


@RegressionModel.step.compiled()
def _(
    model: RegressionModel, params: Array, weights: Array, curvature: Array | None, step_size: Array
) -> tuple[Array, Array] | None:
    if not (of_model := describe_model(model, params)):
        return None
    moved = blank(params, *params.shape[1:])
    return moved, run(
        "step", params, **of_model, row_weights=model.freq_weights, params=params, weights=weights,
        curvature=curvature, step_size=step_size, moved=moved,
    )  # fmt: skip


@scales.tau_location_scale.compiled()
def _(x: Array, rows: Rows) -> tuple[tuple[Array, Array], Array] | None:
    weights = rows.valid if rows.weights is None else rows.weights
    if x.size == 0 or len(x) != len(rows.n_used):
        return None
    values = x.reshape(len(x), -1, x.shape[-1])
    location, scale = blank(x, values.shape[1]), blank(x, values.shape[1])
    handed_back = run(
        "tau_scales", x, values=values, row_weights=weights, location=location, scale=scale,
        location_cutoff=scales.TAU_LOCATION_CUTOFF, scale_cutoff=scales.TAU_SCALE_CUTOFF,
        normal_mean_square=scales.normal_mean_square(),
    )  # fmt: skip
    return (location.reshape(x.shape[:-1]), scale.reshape(x.shape[:-1])), handed_back


def _of_sample(sample: Sample) -> Arguments:
    weights = sample.valid if sample.freq_weights is None else sample.freq_weights
    return {"X": sample.X, "y": sample.y, "row_weights": weights}


def describe_rows(standardized: Standardized) -> Arguments:
    """The data as it was given, and whether a member is one that a stage can do at all."""
    arguments = _of_sample(standardized.sample)
    arguments["centre"], arguments["spread"] = standardized.centre, standardized.spread
    arguments["squared_radii"] = standardized.squared_radii
    arguments["is_usable"], arguments["shrinkage"] = standardized.usable, standardized.shrinkage
    return arguments


def describe_model(model: MomentModel, params: Array | None = None) -> Arguments | None:
    """None for a model that no stage serves, or if `params` are not candidates of its members."""
    if params is not None and params.shape[:1] + params.shape[2:] != (
        len(model.columns),
        *model.params_shape,
    ):
        return None
    if type(model) not in _IS_SCATTER or model.is_rough:
        return None
    return {"columns": model.columns, "noise": model.noise, "is_scatter": _IS_SCATTER[type(model)]}


def describe_draws(draws: Draws) -> Arguments:
    return {"subsets": draws.subsets, "numbers": draws.numbers, "n_listed": int(draws.n_listed[0])}


def describe_criterion(criterion: Any) -> Arguments | None:
    if type(criterion) in (Criterion, TrimmedSum):
        return {"max_rejected": criterion.max_rejected, "pieces": None}
    if type(criterion) not in (FixedScale, MScale, TauScale):
        return None
    if not isinstance(criterion.loss, PiecewisePolynomial):
        return None
    max_rejected = None if type(criterion) is FixedScale else criterion.max_rejected
    return {"max_rejected": max_rejected, **_of_loss(criterion.loss)}


@functools.lru_cache(maxsize=64)
def _of_loss(loss: Loss) -> Arguments:
    assert isinstance(loss, PiecewisePolynomial)
    is_even, pieces = loss._table()
    return {
        "pieces": pieces,
        "is_even": is_even,
        "is_biweight": loss._key == Biweight()._key,
        "is_concave": loss._concave,
        "halfway": loss._halfway,
        "top_slope": loss._top_slope,
    }


def blank_optimum(model: MomentModel, n_candidates: int) -> Optimum:
    like = model.columns
    return Optimum(
        params=blank(like, n_candidates, *model.params_shape),
        squares=blank(like, n_candidates, like.shape[-1]),
        threshold=blank(like, n_candidates),
        n_iter=blank(like, dtype=np.int32),
        converged=blank(like, dtype=bool),
    )


_as_array = functools.cache(np.array)


def as_int(count: int) -> int:
    return min(count, 2**31 - 1)
