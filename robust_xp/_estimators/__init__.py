"""The estimators, one to a file: its public function, its record and its solver."""

from . import stages

__all__ = ["stages"]
