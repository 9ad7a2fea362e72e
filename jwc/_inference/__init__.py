"""Covariances, tests, profiles and the bootstrap."""
