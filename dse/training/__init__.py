"""Training the learned channel estimator and the tuned receiver."""
