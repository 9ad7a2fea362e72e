"""Tables and arrays, to checked rows. Nothing here imports JAX."""
