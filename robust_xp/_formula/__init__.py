"""Regressions from formulas.

`syntax` finds the variables of a formula, `variables` evaluates them with R's `arithmetic` on the
`columns` of a table, and `encoding` multiplies them out. A fit keeps a `Design`, which repeats that
at `new_rows`. formulaic supplies the algebra of terms, the contrasts and the transforms. Only the
modules imported here load without it and pandas.
"""

from .design import Column, Design
from .regression import formula

__all__ = ["Column", "Design", "formula"]
