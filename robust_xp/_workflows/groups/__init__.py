"""One fit for each group or window of a table's rows, computed as stacks."""

from .groups import by_group
from .results import GroupFits, RollingFits
from .windows import rolling

__all__ = ["GroupFits", "RollingFits", "by_group", "rolling"]
