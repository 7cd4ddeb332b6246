"""Your own estimator, with the library's results, workflows and checks.

Compute the estimates as you like, and pass them to `regression_fit` or `scatter_fit`. The result
has summaries, plots and outlier flags, and works with `formula`, `by_group`, `rolling`, `monitor`,
studies and pickle. For your own loss, see `robust_xp.losses.Loss`.
"""

from ._conformance import check_estimator
from ._decorator import estimator
from ._fits import regression_fit, scatter_fit

__all__ = ["check_estimator", "estimator", "regression_fit", "scatter_fit"]
