"""Rows on the host, and what one reading tells of them. Nothing here imports JAX."""
