"""The log-likelihood of one unit: a row, a pair, a panel, a sequence of windows, or a history of events.

Each is written once. Code outside asks a likelihood what it needs, and never which one it is.
"""
