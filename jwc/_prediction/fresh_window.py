"""What a window that starts a fresh gap brings, when a unit may leave after each event."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from jwc._kernels.special import log_staying
from jwc._laws.base import Law
from jwc._laws.weibull import WeibullLaw
from jwc._programs.arrays import log_sum
from jwc._programs.host import refined

_BETWEEN_NODES = 6  # of a Gauss rule. The curves' check shows where they are too few, and then their cells narrow.
_ADDED_UP = 2000  # terms of a sum over chances to leave. The rest are an integral, which is right to 1e-8.


def _loses_weight(log_mass: np.ndarray) -> Any:
    """Whether some count that is not far in the tail has no value, in [location, count]."""
    return np.isnan(log_mass[:, 0]).any() or (np.isnan(log_mass[:, 1:]) & (log_mass[:, :-1] > -25)).any()


def log_stays(leaving: tuple[float, float] | None, gaps: Any, chances: Any) -> Any:
    """That a living unit with so many whole gaps passes so many further chances to leave."""
    if leaving is None:
        return np.zeros(np.broadcast_shapes(np.shape(gaps), np.shape(chances)))
    return log_staying(np.asarray(chances, float), np.asarray(leaving[0]), np.asarray(leaving[1] + gaps))


def log_reach_along(law: Law, count: np.ndarray, location: np.ndarray, extras: Sequence[np.ndarray]) -> Any:
    """`log_reach` at the nodes of curves: [cell, node], in which each count's locations rise.

    A Weibull tail is an integral of its own. There it is quicker to add up the density from each node to the next.
    """
    if not isinstance(law, WeibullLaw):
        return law.log_reach(count, location, *extras)
    x, counts = location.ravel(), np.broadcast_to(count, location.shape).ravel()
    heads, some = np.flatnonzero(np.diff(counts, prepend=-1)), np.maximum(counts, 1)
    nodes, weights = np.polynomial.legendre.leggauss(_BETWEEN_NODES)
    half = np.diff(x, prepend=x[0]) / 2
    half[heads] = 0
    density = law.log_arrival(some, x + half * (nodes[:, None] - 1), *extras)
    steps = log_sum(density + np.log(weights[:, None] * half))
    steps[heads] = law.log_reach(some[heads], x[heads], *extras)
    found = np.concatenate([np.logaddexp.accumulate(own) for own in np.split(steps, heads[1:])])
    return np.where(counts > 0, found, 0).reshape(location.shape)


@dataclass(frozen=True)
class Moment:
    """E[K^order], where K counts an event that opens the window, and those in it that come before the unit leaves.

    If the process has N events in the window, that is Σ ((j + 1)^order − j^order) · P(stays j times), for j ≤ N.
    """

    law: Law
    extras: Sequence[np.ndarray]
    leaving: tuple[float, float] | None  # the beta law's parameters, for a unit that has had no whole gap
    gaps: np.ndarray  # the whole ones of each kind of unit
    order: int
    long: float  # the location from which N is known by its mean and variance alone

    def _growth(self, count: np.ndarray) -> Any:
        """(count + 1)^order − count^order"""
        return sum(math.comb(self.order, power) * count**power for power in range(self.order))

    def _given_counts(self, most: float) -> np.ndarray:
        """[kind, N], for every N up to the `most`."""
        chances = np.arange(most + 1)
        stays = np.exp(log_stays(self.leaving, self.gaps[:, None], chances))
        return np.cumsum(stays * self._growth(chances), axis=1)

    def _given_many(self, kind: np.ndarray, count: np.ndarray) -> np.ndarray:
        """For large counts, which need not be whole."""
        if self.leaving is None:
            return (count + 1) ** self.order
        nodes, weights = np.polynomial.legendre.leggauss(48)
        half_width = np.log((count[:, None] + 0.5) / (_ADDED_UP + 0.5)) / 2
        chances = (_ADDED_UP + 0.5) * np.exp(half_width * (nodes + 1))
        stays = np.exp(log_stays(self.leaving, self.gaps[kind][:, None], chances))
        terms = stays * self._growth(chances)
        return self._given_counts(_ADDED_UP)[kind, -1] + (terms * chances * half_width) @ weights

    def _of_short(self, kind: np.ndarray, location: np.ndarray) -> np.ndarray:
        places, place = np.unique(location, return_inverse=True)
        sums, total = np.zeros((len(places), len(self.gaps))), np.zeros(len(places))
        going, counts = np.arange(len(places)), np.arange(32.0)
        while len(going) and len(counts):
            of_law = methodcaller("log_mass", counts, places[going, None], *self.extras)
            # The total shows whether what has no value has any weight.
            mass = np.exp(np.nan_to_num(refined(self.law, of_law, _loses_weight), nan=-np.inf))
            sums[going] += mass @ self._given_counts(counts[-1])[:, -len(counts) :].T
            total[going] += mass.sum(axis=1)
            going = going[(total[going] < 0.5) | (mass[:, -1] * counts[-1] ** 3 > 1e-11)]
            counts = np.arange(counts[-1] + 1, min(2 * counts[-1] + 2, self.law.max_count + 1))
        return (sums / np.where(abs(total - 1) < 1e-6, total, np.nan)[:, None])[place, kind]

    def _of_long(self, kind: np.ndarray, location: np.ndarray) -> np.ndarray:
        """By Gauss's rule of two points, for a gamma law with the mean and variance of N."""
        places, place = np.unique(location, return_inverse=True)
        mean, variance = (np.asarray(moment)[place] for moment in self.law.moments(places, *self.extras))
        scale = variance / mean
        root = np.sqrt(mean / scale + 1)
        below, above = (self._given_many(kind, mean + scale * (1 + sign * root)) for sign in (-1, 1))
        return (below + above) / 2 + (below - above) / (2 * root)

    def log_at(self, kind: np.ndarray, location: np.ndarray) -> np.ndarray:
        kind, location = np.broadcast_arrays(kind, location)
        found, is_long = np.empty(location.shape), location > self.long
        for own, of_windows in ((~is_long, self._of_short), (is_long, self._of_long)):
            if own.any():
                found[own] = of_windows(kind[own], location[own])
        return np.log(found)
