"""The compiled stages that grow a fit and look for a split in it."""

from .._backend import Array
from .._core.compiled import describe_model
from .._core.models import ScatterModel
from .._native import blank, run
from . import growth, splits

MOST_SPLIT_COLUMNS = 64  # with more, matrix products that serve many candidates at once are faster


@growth.grown.compiled()
def _(
    model: ScatterModel, start: Array, allowed: Array, least: Array
) -> tuple[Array, Array] | None:
    if not (of_model := describe_model(model)):
        return None
    columns, dim = model.columns, model.residual_dim
    first_order, second_order = growth.box_series(dim)
    kept = blank(columns, columns.shape[-1])
    handed_back = run(
        "grown", columns, **of_model, row_weights=model.freq_weights, start=start, allowed=allowed,
        least=least, kept=kept, most_refits=growth.MOST_REFITS, smooth_steps=growth.SMOOTH_STEPS,
        knee=growth.KNEE, no_weight=growth.NO_WEIGHT, least_rest=growth.LEAST_REST,
        largest_log=growth.LARGEST_LOG, least_df=growth.LEAST_DF, first_order=first_order,
        second_order=second_order, half_consistency=growth.consistency(dim, 0.5),
    )  # fmt: skip
    return kept != 0, handed_back


@splits.best_split.compiled()
def _(
    model: ScatterModel,
    among: Array,
    voters: Array,
    least_core: Array,
    hint: Array,
    least_evidence: float = splits.LEAST_EVIDENCE,
    least_gap: float = splits.LEAST_GAP,
) -> tuple[splits.Split, Array] | None:
    columns, dim = model.columns, model.residual_dim
    if dim > MOST_SPLIT_COLUMNS or not (of_model := describe_model(model)):
        return None
    split = splits.Split(
        blank(columns, dtype=bool), blank(columns, columns.shape[-1]), blank(columns)
    )
    return split, run(
        "best_split", columns, **of_model, **split._asdict(), row_weights=model.freq_weights,
        transform=model.transform, among=among, voters=voters, least_core=least_core, hint=hint,
        least_evidence=least_evidence, least_gap=least_gap, n_row_starts=splits.n_row_starts(dim),
        skew_steps=splits.SKEW_STEPS, split_steps=splits.SPLIT_STEPS, first_cut=splits.FIRST_CUT,
        gap_start=splits.GAP[0], gap_end=splits.GAP[1], most_in_gap=splits.MOST_IN_GAP,
        least_side=splits.LEAST_SIDE, tiny=splits.TINY, resolution=splits.RESOLUTION,
    )  # fmt: skip
