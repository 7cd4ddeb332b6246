"""The estimators, one to a file: its public function, its record and its solver."""

from . import compiled, users

__all__ = ["compiled", "users"]
