"""From what users pass to checked arrays, and from statuses back to messages."""

from .conversion import to_arrays
from .inputs import Data, new_rows, regression_data, scatter_data
from .labels import Labels
from .options import check_breakdown, check_choice, check_count, check_share
from .report import inner_fit, report
from .warning import collected_warnings, warn

__all__ = [
    "Data",
    "Labels",
    "check_breakdown",
    "check_choice",
    "check_count",
    "check_share",
    "collected_warnings",
    "inner_fit",
    "new_rows",
    "regression_data",
    "report",
    "scatter_data",
    "to_arrays",
    "warn",
]
