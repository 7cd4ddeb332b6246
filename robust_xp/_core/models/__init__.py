"""What is fitted: weights give parameters, and parameters give each row a squared residual.

The search knows a model only through the methods of `Model`, so a new one is a new subclass.
"""

from ..._backend import diagonal
from .base import Model, epsilon, ridged
from .regression import RegressionModel
from .scatter import ScatterModel, Shape

__all__ = ["Model", "RegressionModel", "ScatterModel", "Shape", "diagonal", "epsilon", "ridged"]
