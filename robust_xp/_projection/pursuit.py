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
from .directions import unit_directions

_N_KEPT = 3
_FAR = 4.5  # MADs, or about 3 standard deviations


def sample_size(n_coordinates: int) -> int:
    """The rows on which clusters are looked for."""
    return max(512, 12 * n_coordinates)


def cluster_directions(standardized: Standardized) -> Array:
    """Discriminant directions between a core of the rows and those far from it.

    Each of the search's deterministic halves is a first core. The direction then gives the next.
    """
    xp = namespace(standardized.standard)
    size = standardized.standard.shape[1]
    (rows,) = row_samples(standardized, (sample_size(size),))
    model = standardized.model.on_rows(rows).with_products()
    halves = xp.astype(central_halves(standardized, rows), model.columns.dtype)

    def start(model: ScatterModel, halves: Array) -> tuple[Array, Array]:
        directions = _discriminant(model, halves, 1 - halves)
        return directions, -row_sum(clamp(xp.abs(_in_mads(model, directions)), _FAR, 2 * _FAR))

    def refine(directions: Array) -> Array:
        scores = _in_mads(model, directions)
        core = xp.astype(xp.abs(scores) <= _FAR, scores.dtype)
        return _discriminant(model, core, (1 - core) * xp.sign(scores))

    bytes_each = 40 * model.columns.shape[-1] + 24 * size * size
    directions, scores = map_candidates(start, model, halves, bytes_each=bytes_each)
    best = smallest(xp.where(xp.isnan(scores), xp.inf, xp.round(scores * 64)), _N_KEPT)
    return repeat(refine, gather(directions, best), 2)


def _discriminant(model: ScatterModel, core: Array, sides: Array) -> Array:
    """The core's inverse covariance times the sum of the other rows' signed offsets from it."""
    moments = model.fit(core)
    moments = moments + model.ridge(moments)[..., None] * eye(moments.shape[-1], moments)
    return unit_directions(solve(moments, sides @ model.columns.mT))


def _in_mads(model: ScatterModel, directions: Array) -> Array:
    xp = namespace(directions)
    present = model.columns[:, 0, :]
    scores = directions @ model.columns
    scores = (scores - median(scores, present != 0)[..., None]) * present[:, None, :]
    floor = xp.abs(directions) @ model.noise[..., None]
    return scores / clamp(xp.maximum(median(xp.abs(scores), present != 0)[..., None], floor), 1e-30)
