"""The solvers and steps that several regression estimators share."""
