"""Derivatives of fits, from their estimating equations ``F(theta, data) = 0``.

An estimator's `root` gets a system: its fit as constants, beside the data with their gradients. It
states its equations to the system, and returns the estimates as functions of the data. The unknowns
are changes from the fit, in coordinates in which it is spherical. So they are 0 at the root, and
``dF / d theta`` is well conditioned in any units.
"""

from .regression import RegressionEstimate, RegressionSystem
from .scatter import ScatterEstimate, ScatterSystem
from .system import ScaleSystem, System, relative

__all__ = [
    "RegressionEstimate",
    "RegressionSystem",
    "ScaleSystem",
    "ScatterEstimate",
    "ScatterSystem",
    "System",
    "relative",
]
