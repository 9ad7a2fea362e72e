"""The entry points: `fit`, `compare` and `Fit`."""
