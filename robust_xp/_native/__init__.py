"""The one door to the compiled stages, which are faster ways to the array code's results.

A stage serves NumPy arrays in float64 and float32. It does the ordinary members of a stack, and
hands back any that needs rare treatment, for the array code to do. The kernels in `cuda` serve
CuPy's arrays.
"""

from .loading import available, failure, instruction_set, share_constants, using
from .stage import Stage, blank, run

__all__ = [
    "Stage",
    "available",
    "blank",
    "failure",
    "instruction_set",
    "run",
    "share_constants",
    "using",
]
