"""A type variable for the functions that take an estimator."""

from typing import TypeVar

from .fixed_effects import FixedEffectsFit
from .multivariate import MultivariateFit
from .pca import PCAFit
from .regression import RegressionFit
from .scatter import ScatterFit

# A checker loses the array type of an estimator that is passed as an argument. For data whose
# results are NumPy's, these constraints restore it. Other fits keep their class alone.
HostFit = TypeVar("HostFit", RegressionFit, ScatterFit, PCAFit, MultivariateFit, FixedEffectsFit)
