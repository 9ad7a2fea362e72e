"""From users' data to results: checks, fits, inference, prediction and saving."""
