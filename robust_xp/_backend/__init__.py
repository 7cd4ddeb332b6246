"""The only package that knows which array library it has.

Everything here has a generic form written against the array API, and some functions have a faster
path for one library beside it.
"""

from .arrays import (
    Array,
    arange,
    as_float,
    clamp,
    constant,
    copy,
    eye,
    full,
    indices,
    is_array,
    is_surely_none,
    is_traced,
    namespace,
    numerics,
    row_dot,
    row_sum,
    select,
    to_host,
    to_library,
)
from .linalg import (
    add_to_diagonal,
    diagonal,
    eigenvectors,
    inverse_cholesky,
    invert,
    null_vectors,
    solve,
)
from .loops import iterate, repeat, when
from .order import gather, kth_smallest, median, midpoint, smallest, sort
from .products import (
    as_columns,
    pair_products,
    quadratic_forms,
    squared_lengths,
    squared_norms,
    subset_moments,
    weighted_moments,
)
from .settings import configure
from .tiles import map_candidates, map_members, map_tiles
from .trees import register_result, tree_map

__all__ = [
    "Array",
    "add_to_diagonal",
    "arange",
    "as_columns",
    "as_float",
    "clamp",
    "configure",
    "constant",
    "copy",
    "diagonal",
    "eigenvectors",
    "eye",
    "full",
    "gather",
    "indices",
    "inverse_cholesky",
    "invert",
    "is_array",
    "is_surely_none",
    "is_traced",
    "iterate",
    "kth_smallest",
    "map_candidates",
    "map_members",
    "map_tiles",
    "median",
    "midpoint",
    "namespace",
    "null_vectors",
    "numerics",
    "pair_products",
    "quadratic_forms",
    "register_result",
    "repeat",
    "row_dot",
    "row_sum",
    "select",
    "smallest",
    "solve",
    "sort",
    "squared_lengths",
    "squared_norms",
    "subset_moments",
    "to_host",
    "to_library",
    "tree_map",
    "weighted_moments",
    "when",
]
