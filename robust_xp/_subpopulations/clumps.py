"""Find a dense clump of rows inside the others, onto which a robust scatter can shrink.

Heavy tails also crowd the centre. What marks a clump is the nearly empty shell around it.
"""

import numpy as np

from .._backend import Array, constant, median, namespace, row_sum, select, squared_lengths
from .._core.models import ScatterModel
from .._core.rows import counted, weight_of

# Squared radii over their mean: of a tight clump and of a loose one, then of the shell of each.
SQUARED_RADII = np.array([0.08, 0.4, 0.2, 1.0])
LEAST_COLUMNS = 3  # with fewer, skewed or rounded values crowd together as a clump does
LEAST_SHARE = 0.2  # of the rows kept: a smaller clump does not shrink a fit much
# A clump has this many rows for each one in the shell, and some more, which chance cannot give.
ROWS_PER_SHELL_ROW, MORE_ROWS = 4, 12


def clump_excess(squares: Array, dim: int, freq_weights: Array | None = None) -> Array:
    """Positive, for each radius, if the rows at `squares` ``(members, 1, n)`` form a clump."""
    within = squares < constant(dim * SQUARED_RADII[:, None], squares)
    sizes = row_sum(counted(namespace(squares).astype(within, squares.dtype), freq_weights))
    return (ROWS_PER_SHELL_ROW + 1) * sizes[:, :2] - ROWS_PER_SHELL_ROW * sizes[:, 2:] - MORE_ROWS


def clump_rows(model: ScatterModel, kept: Array) -> Array:
    """The rows in a clump at the median of those `kept`; none if there is no such clump."""
    xp, dim, frequency = namespace(kept), model.residual_dim, model.freq_weights
    if dim < LEAST_COLUMNS:
        return xp.zeros_like(kept)
    weights = xp.astype(kept, model.columns.dtype)
    shape = model.shape(model.fit(weights[:, None, :]))
    scores = shape.whitener[:, 0, ...] @ model.columns
    centre = median(scores, kept, None if frequency is None else model.counted(weights))
    squares = xp.where(kept, squared_lengths(scores - centre[..., None]), xp.inf)
    is_clump = clump_excess(squares[:, None, :], dim, frequency) > 0
    tight, loose = (squares < float(radius) * dim for radius in SQUARED_RADII[:2])
    clump = select(is_clump[:, 1], loose, tight)
    size, total = (xp.astype(weight_of(x, frequency), weights.dtype) for x in (clump, kept))
    found = (size > LEAST_SHARE * total) & xp.any(is_clump, axis=-1)
    return clump & (found & ~xp.any(shape.flat[:, 0, :], axis=-1))[:, None]
