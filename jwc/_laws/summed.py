"""A law's mean and variance, by adding up its probabilities until its last count, or until its tail has no weight."""

import numpy as np

from jwc._kernels.moments import TERMS
from jwc._programs.arrays import Values, broadcast, leading, loop, namespace, still
from jwc._programs.rowwise import Rowwise

from .base import Law, lifted

_MOST_TERMS = 2.0**22


def _moments(law: Law, least: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
    xp, (location, *_) = namespace(location), broadcast(location, least, *extras)
    steps, limits = leading(np.arange(TERMS), location), np.finfo(location.dtype)
    zeros = xp.zeros_like(still(location))
    most = zeros + law.support(*map(still, extras))[1]
    last = xp.minimum(most, min(law.max_count, _MOST_TERMS))

    def add_terms(state: tuple) -> tuple:
        """The masses are scaled by e^−shift, and `squares` are about the mean so far."""
        first, shift, total, mean, squares, _ = state
        counts = steps + first[None]
        terms = law.log_mass(xp.minimum(counts, last[None]), *lifted(location, *extras))
        terms = xp.where(counts > last[None], -np.inf, terms)
        top = xp.maximum(shift, still(terms).max(axis=0))
        mass, kept = xp.exp(terms - top[None]), xp.exp(shift - top)
        new_total = total * kept + mass.sum(axis=0)
        moved = (mass * (counts - mean[None])).sum(axis=0) / xp.where(new_total > 0, new_total, 1)
        distance = counts - (mean + moved)[None]
        squares = (squares + total * moved * moved) * kept + (mass * distance * distance).sum(axis=0)
        first = first + TERMS
        beyond = law.log_reach(xp.minimum(first, last), *map(still, (location, *extras))) + 2 * xp.log(first)
        unfinished = (first <= most) & (beyond > xp.log(limits.eps * still(squares)) + top)
        return first, top, new_total, mean + moved, squares, unfinished

    start = zeros + least, zeros + limits.min, zeros, zeros + least, zeros, zeros == 0
    *_, total, mean, squares, unfinished = loop(lambda s: (s[5] & (s[0] <= last)).any(), add_terms, start, location)
    return xp.where(unfinished, np.nan, mean), xp.where(unfinished, np.nan, squares / total)


_MOMENTS = Rowwise(_moments, block=256, loops=True, composite=True)


def summed_moments(law: Law, least: int, location: Values, *extras: Values) -> tuple[Values, Values]:
    """For a law that has no count below the `least`."""
    return _MOMENTS(law, namespace(location).asarray(least, location.dtype), location, *extras)
