"""The estimators for any number of columns, one to a file."""
