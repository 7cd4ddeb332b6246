"""The checks that mark a fit as suspect."""
