"""Count models from renewal processes, on JAX."""
