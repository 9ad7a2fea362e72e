"""One pass over the rows: the loss and its derivatives at some lanes' θ."""
