"""Loss functions.

A loss has a shape, fixed here, and a tuning constant c, which `robust_xp.tuning_constant` finds.
The bounded losses here rise from 0 to 1, which they reach at ``|u| = c``. Wherever a function takes
``loss=``, give one of these objects, one of your own subclass of `Loss`, or a name: ``"biweight"``
(or ``"bisquare"``), ``"optimal"``, ``"hampel"``, ``"lqq"``, ``"tanh"``, ``"rocke"`` (scatter only)
or ``"huber"`` (unbounded, so M and GM estimators only).
"""

from ._losses.base import Loss
from ._losses.named import LQQ, Biweight, Hampel, Huber, Optimal, Rocke
from ._losses.polynomial import PiecewisePolynomial
from ._losses.tabulated import Tabulated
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
    "Tabulated",
    "Tanh",
]
_publish(globals())
