"""The compiled stage of outlyingness."""

from .._backend import Array
from .._core.compiled import describe_draws, describe_model, describe_rows
from .._core.standardize import Standardized
from .._core.subsets import Draws
from .._native import blank, run
from .directions import DirectionPlan, make_directions
from .outlyingness import pursuit_cutoff, row_outlyingness
from .pursuit import sample_size
from .univariate import ModifiedMad


@row_outlyingness.compiled(shared=2)
def _(
    standardized: Standardized, statistic: ModifiedMad, plan: DirectionPlan, scheme: str
) -> tuple[Array, Array] | None:
    columns, of_model = standardized.model.columns, describe_model(standardized.model)
    _, size, n_rows = columns.shape
    if type(statistic) is not ModifiedMad or not of_model:
        return None
    if isinstance(plan, Draws):
        along = {"directions": None, **describe_draws(plan)}
    else:
        along = {"directions": make_directions(standardized, scheme, plan), "subsets": None}
    values = blank(columns, n_rows)
    handed_back = run(
        "outlyingness", columns, **describe_rows(standardized), **of_model, **along,
        **vars(statistic), pursuit_rows=sample_size(size) * (scheme == "auto" and size > 2),
        cutoff=pursuit_cutoff(size - 1), values=values,
    )  # fmt: skip
    return values, handed_back
