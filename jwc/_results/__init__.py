"""What a fit keeps, says and saves."""
