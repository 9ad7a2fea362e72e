"""The log-likelihood of one unit: a row, a pair, a panel, a sequence of windows, or a history of events.

Most give terms that autodiff differentiates. Sequences and Laplace's approximation give their own slopes, in NumPy.
Class attributes tell the other layers what a unit needs.
"""
