"""Find a second population among rows that one mean and covariance have absorbed."""

from . import compiled

__all__ = ["compiled"]
