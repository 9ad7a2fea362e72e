"""The public distributions: checks, broadcasting and SciPy's methods around a law."""
