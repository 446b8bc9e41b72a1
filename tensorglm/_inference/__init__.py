"""Covariances, tests and resampling."""
