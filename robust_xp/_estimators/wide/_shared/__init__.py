"""The mathematics that the estimators for wide data share."""
