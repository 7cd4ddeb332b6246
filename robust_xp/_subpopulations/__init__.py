"""Find a second population among rows that one mean and covariance have absorbed."""
