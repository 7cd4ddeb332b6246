"""The only package that knows which array library it has.

Everything here has a generic form written against the array API, and some functions have a faster
path for one library beside it.
"""

from array_api_compat import is_dask_array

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
    is_compiled_by_call,
    is_surely_none,
    is_traced,
    namespace,
    numerics,
    on_host,
    row_dot,
    row_sum,
    select,
    to_host,
    to_library,
)
from .calls import host_seed, on_input_device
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
from .order import (
    RANK_SLACK,
    first_reaching,
    gather,
    kth_smallest,
    median,
    midpoint,
    smallest,
    sort,
    value_at_weight,
)
from .products import (
    as_columns,
    overwrite_by_blocks,
    pair_products,
    quadratic_forms,
    squared_lengths,
    squared_norms,
    subset_moments,
    weighted_moments,
)
from .public import public
from .settings import config_context, configure
from .through_numpy import arrays_in
from .tiles import by_row_blocks, map_candidates, map_members, map_tiles
from .trees import register_result, tree_map

__all__ = [
    "RANK_SLACK",
    "Array",
    "add_to_diagonal",
    "arange",
    "arrays_in",
    "as_columns",
    "as_float",
    "by_row_blocks",
    "clamp",
    "config_context",
    "configure",
    "constant",
    "copy",
    "diagonal",
    "eigenvectors",
    "eye",
    "first_reaching",
    "full",
    "gather",
    "host_seed",
    "indices",
    "inverse_cholesky",
    "invert",
    "is_array",
    "is_compiled_by_call",
    "is_dask_array",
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
    "on_host",
    "on_input_device",
    "overwrite_by_blocks",
    "pair_products",
    "public",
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
    "value_at_weight",
    "weighted_moments",
    "when",
]
