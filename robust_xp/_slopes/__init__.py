"""Order statistics of the slopes between all pairs of rows, without forming the pairs."""

from .points import BYTES_PER_ROW, Points, points_of
from .repeated import repeated_median_slope
from .selection import bytes_for_slopes, slopes_at, weight_below

__all__ = [
    "BYTES_PER_ROW",
    "Points",
    "bytes_for_slopes",
    "points_of",
    "repeated_median_slope",
    "slopes_at",
    "weight_below",
]
