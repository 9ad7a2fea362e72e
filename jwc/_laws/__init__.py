"""Laws: the mathematics of each count distribution, with no checks on its input."""
