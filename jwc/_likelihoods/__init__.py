"""From a fit's columns and linear predictors, to a law for lone rows or to a model of whole units."""
