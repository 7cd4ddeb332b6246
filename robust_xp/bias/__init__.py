"""How far outliers can move an estimator.

`curve` and `maximum` give the asymptotic bias at normal data of which a share is replaced by one
point, and `optimal_c` tunes the Stahel-Donoho estimator by it. They compute on the host, with NumPy
arrays. `sensitivity_curve` is their counterpart for a finite sample and any estimator.
"""

from ._asymptotic import Maximum, curve, maximum
from ._sensitivity import sensitivity_curve
from ._stahel_donoho import optimal_c

__all__ = ["Maximum", "curve", "maximum", "optimal_c", "sensitivity_curve"]
