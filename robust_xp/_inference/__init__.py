"""From the record of a fit to covariances, intervals and diagnostics: arrays in, arrays out."""

from . import compiled

__all__ = ["compiled"]
