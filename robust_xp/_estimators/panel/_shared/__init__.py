"""The parts of its solver."""
