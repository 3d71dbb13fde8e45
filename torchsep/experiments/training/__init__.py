"""Training the learned separator."""
