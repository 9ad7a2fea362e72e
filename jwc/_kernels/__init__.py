"""Numerical kernels, in JAX, NumPy or SciPy, that know nothing of data or fits."""
