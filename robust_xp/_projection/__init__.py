"""Outlyingness: how far a point stands out in the one-dimensional view that shows it most.

A direction is a vector in a scatter model's coordinates, whose first entry, for the constant 1,
is an offset that no location-invariant statistic sees.
"""

from .._native import share_constants
from . import compiled, directions, kernels, outlyingness, pursuit

__all__ = ["compiled", "kernels"]

share_constants(directions, pursuit, outlyingness)
