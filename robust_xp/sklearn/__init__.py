"""The estimators with scikit-learn's interface. They need the ``sklearn`` extra.

Each wraps one function of `robust_xp`, takes its options, and keeps its whole result as `result_`.
`random_state` stands for `rng`; it is 0 by default, so that a fit repeats.
"""

from .._util.extras import require
from .._util.pickles import publish as _publish

require("sklearn", "sklearn")

from ._components import RobustPCA  # noqa: E402
from ._covariance import MCD, RobustCovariance, SCovariance, StahelDonoho  # noqa: E402
from ._detector import RobustOutlierDetector  # noqa: E402
from ._discriminant import RobustLDA  # noqa: E402
from ._regression import CovRegressor, LTSRegressor, MMRegressor, SRegressor  # noqa: E402

__all__ = [
    "MCD",
    "CovRegressor",
    "LTSRegressor",
    "MMRegressor",
    "RobustCovariance",
    "RobustLDA",
    "RobustOutlierDetector",
    "RobustPCA",
    "SCovariance",
    "SRegressor",
    "StahelDonoho",
]
_publish(globals())
