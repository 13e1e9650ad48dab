"""A live fleet: an estimator and a monitor for each unit, in one checkpoint."""
