"""The estimators of multivariate location and scatter, one to a file."""
