"""The log-probability of one unit, in plain `jax.numpy`: some rows, a pair, a sequence of windows, or a history.

The public distributions and the fits run this same code. A frailty, normal effects and classes wrap any unit.
"""
