"""The core that all estimators share: standardise, make candidates, prune them, converge.

A *member* is one data set of a stack, a *tile* is as many members as fit the memory budget, and a
*candidate* is one trial value of a member's parameters. Arrays here have members on their first
axis, candidates on the second where there are several, and rows on the last. A *square* is a
squared residual or Mahalanobis distance.

An omitted row is all zeros, so it adds to no moment and its square is 0: only counts need to know
about it. Frequency weights, where there are any, travel in the model and the criterion; see `rows`.
"""

from .._native import share_constants
from . import (
    categories,
    compiled,
    criteria,
    descent,
    kernels,
    plans,
    rows,
    screening,
    search,
    standardize,
    starts,
    trimming,
)
from .models import moments, regression, scatter

__all__ = ["compiled", "kernels"]

share_constants(moments, regression, scatter, rows, standardize, criteria, starts, categories)
share_constants(screening, descent, trimming, plans, search)
