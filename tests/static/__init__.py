"""Programs that are never run. mypy checks them, with the package."""
