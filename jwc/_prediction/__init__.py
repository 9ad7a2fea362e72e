"""What a fitted model says of rows: predictions, effects, residuals and forecasts."""
