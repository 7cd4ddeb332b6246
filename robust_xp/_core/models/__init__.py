"""What is fitted: parameters give each row a squared residual, and weights give new parameters.

The search knows a model only through its methods, so a new one is a new subclass: of `MomentModel`
if its fit is a function of second moments, and otherwise of `Model`.
"""

from ..._backend import diagonal
from .base import Model, epsilon
from .moments import MomentModel, ridged
from .regression import RegressionModel
from .scatter import ScatterModel, Shape

__all__ = [
    "Model",
    "MomentModel",
    "RegressionModel",
    "ScatterModel",
    "Shape",
    "diagonal",
    "epsilon",
    "ridged",
]
