"""From a fit to a conclusion: covariances, intervals, tests, diagnostics and summaries."""
