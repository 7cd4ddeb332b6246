"""The forward search: its path, the envelopes of that path, and the outlier test on both."""

from .result import ForwardSearch
from .search import forward_search

__all__ = ["ForwardSearch", "forward_search"]
