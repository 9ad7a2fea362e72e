"""The only place that compiles, pads, retries a finer form, and caches."""
