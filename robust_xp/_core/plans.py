"""How hard each kind of criterion is searched."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .descent import Optimum, descend, minimax
from .trimming import concentrate

# The least rows in a sample, and the least for each coordinate: enough to tell a clean candidate
# from a spoilt one, and then to tell the finalists' minima apart.
SMALL_SAMPLE, SMALL_SAMPLE_PER_COORDINATE = 256, 12
LARGE_SAMPLE, LARGE_SAMPLE_PER_COORDINATE = 2048, 40
FINALIST_STEP_SIZE = 16.0  # finalists are near their minimum, so their steps start near Newton's


class Round(NamedTuple):
    steps: int  # of reweighting
    keep: int  # candidates


class Plan(NamedTuple):
    """How hard to search. It ignores n, so omitting rows is the same as deleting them."""

    n_subsamples: int  # by default
    shortlist: int  # random candidates that survive their first score
    rounds: tuple[Round, ...]
    converge: Callable[..., Optimum]
    in_float32: bool = True
    trims: bool = False  # whether the moves between sets of h rows apply
    # A factor on the scores of the deterministic starts, which are not affine equivariant.
    handicap: float = 1.0
    second: "Plan | None" = None  # for a regression that turns out to be hard; see `hard_cases`
    ranks_on_large_sample: bool = False

    def sample_sizes(self, n_coordinates: int) -> tuple[int, int]:
        small, large = sample_sizes(n_coordinates)
        return large if self.ranks_on_large_sample else small, large


# A smooth criterion has few local minima, a trimmed sum has many, and a quantile has no descent.
_DESCEND = partial(descend, step_size=FINALIST_STEP_SIZE)
_SECOND_SMOOTH = Plan(
    5000, 2000, (Round(2, 400), Round(4, 20)), _DESCEND, ranks_on_large_sample=True
)
_SECOND_TRIMMED = Plan(
    5000, 3000, (Round(3, 1000), Round(8, 100)), concentrate, trims=True, ranks_on_large_sample=True
)
SMOOTH = Plan(500, 40, (Round(1, 16), Round(3, 5)), _DESCEND, second=_SECOND_SMOOTH)
TRIMMED = Plan(
    500,
    200,
    (Round(2, 40), Round(3, 5)),
    concentrate,
    trims=True,
    second=_SECOND_TRIMMED,
)
QUANTILE = Plan(3000, 10, (Round(0, 10),), minimax, in_float32=False, handicap=2.0)


def sample_sizes(n_coordinates: int) -> tuple[int, int]:
    """Rows for ranking candidates, and for converging the finalists."""
    return (
        max(SMALL_SAMPLE, SMALL_SAMPLE_PER_COORDINATE * n_coordinates),
        max(LARGE_SAMPLE, LARGE_SAMPLE_PER_COORDINATE * n_coordinates),
    )


def search_bytes(n_rows: int, n_coordinates: int, plan: Plan) -> int:
    """About how much memory one member's search holds at a time, outside its inner tiles."""
    small, large = (min(n_rows, size) for size in plan.sample_sizes(n_coordinates))
    n_finalists, pool = plan.rounds[-1].keep, plan.shortlist + 2 * n_coordinates
    # Bytes times live arrays: copies of the data, the finalists' rows, the pool, the products.
    per_row = 8 * (5 * n_coordinates + 6 * n_finalists)
    pooled = 12 * pool * (small + n_coordinates**2) + 4 * small * n_coordinates**2
    return n_rows * per_row + 8 * large * n_finalists * n_coordinates + pooled
