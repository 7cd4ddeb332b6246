"""Regressions from formulas.

`syntax` finds the variables of a formula and `algebra` its terms. `variables` evaluates them with
R's `arithmetic` on the `columns` of a `table`, and `encoding` multiplies them out in `blocks`. A
fit keeps a `Design`, which repeats that at `new_rows` from what is `stored`. formulaic supplies the
contrasts and the transforms. The modules imported here load without it and pandas.
"""

from .design import Column, Design
from .regression import formula

__all__ = ["Column", "Design", "formula"]
