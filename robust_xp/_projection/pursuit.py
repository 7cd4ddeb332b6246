"""Directions that look for a cluster of outliers, where random subsamples are never clean."""

from .._backend import (
    Array,
    clamp,
    eye,
    gather,
    map_candidates,
    median,
    namespace,
    repeat,
    row_sum,
    smallest,
    solve,
)
from .._core.models import ScatterModel
from .._core.standardize import Standardized
from .._core.starts import central_halves
from .._core.subsets import row_samples
from .directions import LEAST_LENGTH, unit_directions

N_PURSUED = 3  # directions that are refined: the halves that find a cluster mostly agree
N_REFINEMENTS = 2  # the core seldom changes after them
FAR = 4.5  # MADs, or about 3 standard deviations
SCORE_STEPS = 64  # to a MAD: scores are rounded, so that every backend breaks ties alike
PURSUIT_SAMPLE, PURSUIT_SAMPLE_PER_COORDINATE = 512, 12  # rows that show a cluster of a few percent


def sample_size(n_coordinates: int) -> int:
    """The rows on which clusters are looked for."""
    return max(PURSUIT_SAMPLE, PURSUIT_SAMPLE_PER_COORDINATE * n_coordinates)


def cluster_directions(standardized: Standardized) -> Array:
    """Discriminant directions between a core of the rows and those far from it.

    Each of the search's deterministic halves is a first core. The direction then gives the next.
    """
    xp = namespace(standardized.centre)
    size = standardized.centre.shape[1]
    (rows,) = row_samples(standardized, (sample_size(size),))
    model = standardized.model.on_rows(rows).with_products()
    halves = xp.astype(central_halves(standardized, rows), model.columns.dtype)

    def start(model: ScatterModel, halves: Array) -> tuple[Array, Array]:
        directions = _discriminant(model, halves, 1 - halves)
        distances = clamp(xp.abs(_in_mads(model, directions)), FAR, 2 * FAR)
        return directions, -row_sum(model.counted(distances))

    def refine(directions: Array) -> Array:
        scores = _in_mads(model, directions)
        core = xp.astype(xp.abs(scores) <= FAR, scores.dtype)
        return _discriminant(model, core, (1 - core) * xp.sign(scores))

    bytes_each = 40 * model.columns.shape[-1] + 24 * size * size
    directions, scores = map_candidates(start, model, halves, bytes_each=bytes_each)
    best = smallest(xp.where(xp.isnan(scores), xp.inf, xp.round(scores * SCORE_STEPS)), N_PURSUED)
    return repeat(refine, gather(directions, best), N_REFINEMENTS)


def _discriminant(model: ScatterModel, core: Array, sides: Array) -> Array:
    """The core's inverse covariance times the sum of the other rows' signed offsets from it."""
    moments = model.fit(core)
    moments = moments + model.ridge(moments)[..., None] * eye(moments.shape[-1], moments)
    return unit_directions(solve(moments, model.counted(sides) @ model.columns.mT))


def _in_mads(model: ScatterModel, directions: Array) -> Array:
    xp = namespace(directions)
    present = model.columns[:, 0, :]
    scores = directions @ model.columns
    valid, weights = present != 0, model.freq_weights
    scores = (scores - median(scores, valid, weights)[..., None]) * present[:, None, :]
    floor = xp.abs(directions) @ model.noise[..., None]
    spread = median(xp.abs(scores), valid, weights)[..., None]
    return scores / clamp(xp.maximum(spread, floor), LEAST_LENGTH)
