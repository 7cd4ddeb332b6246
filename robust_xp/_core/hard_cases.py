"""Which regressions get a second, wider search, and the subsets for it.

A criterion has many local minima when there are few rows for each coefficient, or when the design
has ties, as dummies and counts give. A search of such data that ends with its finalists at
different minima has probably missed others. `bench/search_real.py` measures how often.
"""

from .._backend import Array, arange, gather, indices, namespace
from .plans import Plan, sample_sizes
from .standardize import Standardized
from .subsets import SPARE_NUMBERS, Draws, floyd

# Times k^2, for k coefficients. With more rows, and no ties, the first search seldom misses.
FEW_ROWS = 2.75
VERY_FEW_ROWS = 4  # for each coefficient: the optimum can then be too narrow for any finalist
AGREEMENT = 0.002  # a relative gap between scores, which are squares: 0.1% of a scale
# With fewer coefficients the first search suffices. With more, even 5,000 subsets seldom hold a
# clean one, so they do not repay their time.
LEAST_COEFFICIENTS, MOST_COEFFICIENTS = 6, 25


def may_be_hard(standardized: Standardized, draws: Draws, plan: Plan) -> bool:
    """Whether a second search can apply. A user who asks for few subsets gets only those."""
    gains = LEAST_COEFFICIENTS <= standardized.model.n_design <= MOST_COEFFICIENTS
    return gains and draws.numbers.shape[0] >= plan.n_subsamples


def is_hard(standardized: Standardized, draws: Draws, disagreement: Array) -> Array:
    """`disagreement` is the worst finalist's score over the best one's, less 1."""
    count, n_params = standardized.count, standardized.model.n_design
    small, large = sample_sizes(n_params + 1)
    has_few_rows = count < int(FEW_ROWS * n_params**2)
    hard = (disagreement > AGREEMENT) & (has_few_rows | standardized.has_categories)
    hard = hard | (count < VERY_FEW_ROWS * n_params)
    # Ranked on a sample of such rows, all the finalists can agree on the wrong minimum.
    hard = hard | (has_few_rows & standardized.has_categories & (count > small))
    return hard & standardized.usable & (count > draws.n_listed) & (count <= large)


def wider_draws(draws: Draws, count: int, n_rows: int) -> Draws:
    """At least `count` subsets, from the same random numbers.

    In copy t of the numbers, column j is rotated by ``t * j`` places. Every row of a copy is then a
    new combination of independent numbers, and no more need be drawn on the host.
    """
    xp, (n_drawn, width) = namespace(draws.numbers), draws.numbers.shape
    if n_drawn >= count:
        return draws
    places, columns = arange(count, draws.numbers), arange(width, draws.numbers)[:, None]
    numbers = gather(draws.numbers.mT, (places + places // n_drawn * columns) % n_drawn).mT
    subsets = floyd(numbers[:, :-SPARE_NUMBERS], indices([n_rows], numbers))[0, ...]
    return Draws(subsets, xp.asarray(numbers), draws.n_listed)
