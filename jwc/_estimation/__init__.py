"""Weighted maximum likelihood: arrays in, arrays out, and no family known by name."""
