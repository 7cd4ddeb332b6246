"""Loss functions.

A loss has a shape, fixed here, and a tuning constant c, which `robust_xp.tuning_constant` finds.
A bounded loss rises from 0 to 1 and reaches 1 at ``|u| = c``. Wherever a function takes ``loss=``,
give one of these objects or a name: ``"biweight"``, ``"optimal"``, ``"hampel"``, ``"lqq"``,
``"tanh"``, ``"rocke"`` (scatter only) or ``"huber"`` (unbounded, so M and GM estimators only).
"""

from ._losses.base import Loss
from ._losses.named import LQQ, Biweight, Hampel, Huber, Optimal, Rocke
from ._losses.polynomial import PiecewisePolynomial
from ._losses.tanh import Tanh
from ._util.pickles import publish as _publish

__all__ = [
    "LQQ",
    "Biweight",
    "Hampel",
    "Huber",
    "Loss",
    "Optimal",
    "PiecewisePolynomial",
    "Rocke",
    "Tanh",
]
_publish(globals())
