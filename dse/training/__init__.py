"""Training the learned channel estimator."""
