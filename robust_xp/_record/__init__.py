"""What an estimator declares about itself, and what is known of one of its fits."""
