"""One estimator run many times: on groups, on windows, along a grid, or on a growing subset."""
