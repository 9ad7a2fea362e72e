"""Numerical kernels: pure JAX functions that know nothing of data or fits."""
