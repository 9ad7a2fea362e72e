"""The log-likelihood of one unit: a row, a panel under one frailty, or a pair joined by a copula.

Each is written once, with no derivatives. Code outside asks a likelihood what it needs, and never which one it is.
"""

from .independent import Independent
from .pair import Pair
from .panel import Panel

# By the argument of `fit` that labels the units.
LIKELIHOODS: dict[str | None, type[Independent]] = {None: Independent, "groups": Panel, "pairs": Pair}
