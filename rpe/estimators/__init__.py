"""The estimator contract, once, and then one algorithm a file."""
