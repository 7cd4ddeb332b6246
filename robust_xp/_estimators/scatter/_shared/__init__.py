"""The solvers and steps that several scatter estimators share."""
