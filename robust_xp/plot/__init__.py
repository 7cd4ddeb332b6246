"""Matplotlib figures of fits, of monitoring and of losses. They need the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. Those that show rows take one
fit, not a stack.

Where far values would flatten the rest, the axis turns logarithmic in a shaded zone. A value that
still does not fit is a triangle in a grey margin, and the key gives its size.
"""

from ._comparison import correlations, method_comparison
from ._components import pca_distances, scree
from ._forward import forward_statistic, forward_trajectories
from ._losses import efficiency, loss_curves
from ._monitoring import monitoring
from ._regression import fitted_line, outlier_map, residuals, residuals_vs_fitted
from ._residuals import diagnostics, normal_qq, residual_density, studentized_residuals
from ._scatter import distance_distance, distances, ellipses, f_qq

__all__ = [
    "correlations",
    "diagnostics",
    "distance_distance",
    "distances",
    "efficiency",
    "ellipses",
    "f_qq",
    "fitted_line",
    "forward_statistic",
    "forward_trajectories",
    "loss_curves",
    "method_comparison",
    "monitoring",
    "normal_qq",
    "outlier_map",
    "pca_distances",
    "residual_density",
    "residuals",
    "residuals_vs_fitted",
    "scree",
    "studentized_residuals",
]
