"""The search for the MCD from deterministic starts alone."""

from collections.abc import Callable

from ...._backend import Array, clamp, gather, map_candidates, namespace, repeat, smallest, when
from ...._core.criteria import Criterion
from ...._core.descent import Optimum
from ...._core.models import MomentModel, ScatterModel
from ...._core.plans import sample_sizes
from ...._core.scales import tau_location_scale
from ...._core.screening import ranked
from ...._core.search import FINALIST_TOLERANCE
from ...._core.standardize import Standardized
from ...._core.starts import LEAST_SPREAD, central_halves
from ...._core.subsets import row_samples
from ...._core.trimming import concentrate, exchange, relaxed
from .six_starts import start_distances

FIRST_STEPS, N_KEPT = 2, 5  # the usual halves are many, so only the best after a few steps go on
_FARTHEST = 1e4  # in scales: a row this far out is in no half, and float32 can square it


def deterministic_optimum(
    standardized: Standardized, criterion: Criterion, max_iter: int
) -> tuple[ScatterModel, Optimum]:
    """C-steps and exchanges from DetMCD's six starts, and from the halves that every search has."""
    xp = namespace(standardized.centre)
    (rows,) = row_samples(standardized, sample_sizes(standardized.centre.shape[1])[1:])
    six = _six_halves(standardized, rows)
    usual = xp.astype(central_halves(standardized, rows), six.dtype)

    model = standardized.model
    first = six[:, :1, :]
    too_thin, change = model.reconditioning(model.on_rows(rows).fit(first), first, None)
    model = when(too_thin & standardized.usable, MomentModel.transformed, model, change)
    sampled = model.on_rows(rows).with_products()
    on_sample = criterion.on(model).on_sample(sampled, standardized.rows)

    def per_candidate(
        function: Callable[..., Array], model: MomentModel, rule: Criterion, x: Array
    ) -> Array:
        bytes_each = 4 * model.bytes_per_square * model.columns.shape[-1]
        return map_candidates(
            lambda own, x: function(*own, x), (model, rule), x, bytes_each=bytes_each
        )

    def best(model: MomentModel, rule: Criterion, params: Array, count: int) -> Array:
        return gather(params, smallest(ranked(per_candidate(_score, model, rule, params)), count))

    def converged(params: Array) -> Array:
        end = concentrate(
            sampled, on_sample, params, params[..., 0, 0], max_iter=max_iter,
            tolerance=FINALIST_TOLERANCE,
        )  # fmt: skip
        return end.params

    usual = best(sampled, on_sample, per_candidate(_first_steps, sampled, on_sample, usual), N_KEPT)
    params = xp.concat(
        [sampled.fit(six), usual, relaxed(sampled, on_sample, usual[:, :1, ...])], axis=1
    )
    is_whole = standardized.rows.n_used <= sampled.columns.shape[-1]
    params = when(is_whole, exchange, converged(params), sampled, on_sample)
    params = best(model, criterion.on(model), params, 1)
    return model, concentrate(model, criterion, params, params[..., 0, 0], max_iter=max_iter)


def _six_halves(standardized: Standardized, rows: Array | None) -> Array:
    """The weights ``(members, 6, n)`` of the half of the rows nearest each start."""
    xp, sample = namespace(standardized.centre), standardized.rows.sampled(rows)

    def scale(x: Array) -> Array:
        return tau_location_scale(x, sample)[1]

    z = clamp(standardized.standard_at(rows)[:, 1:, :], -_FARTHEST, _FARTHEST)
    spread = scale(z)[..., None]
    z = sample.kept(
        (z - sample.median(z)[..., None]) / xp.where(spread > LEAST_SPREAD, spread, 1.0)
    )
    distances = start_distances(z, sample, scale)
    return xp.astype(distances <= sample.median(distances)[..., None], z.dtype)


def _first_steps(model: MomentModel, criterion: Criterion, weights: Array) -> Array:
    def step(params: Array) -> Array:
        squares = model.squares(params)
        threshold = criterion.solve_threshold(squares, model.floor(params))
        return model.fit(criterion.rough_weights(squares, threshold))

    return repeat(step, model.fit(weights), FIRST_STEPS)


def _score(model: MomentModel, criterion: Criterion, params: Array) -> Array:
    squares = model.squares(params)
    return criterion.score(squares, criterion.solve_threshold(squares, model.floor(params)))
