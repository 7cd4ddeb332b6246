"""Tests and intervals that take finished fits: nested models, terms, bias and the bootstrap."""
