"""The regression estimators, one to a file."""
