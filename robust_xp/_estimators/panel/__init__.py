"""Regression with absorbed fixed effects."""
