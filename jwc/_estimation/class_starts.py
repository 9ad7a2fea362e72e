"""Seeded starts for latent classes, and the order of the classes that a fit finds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .coordinates import Coordinates
from .data.rows import Rows
from .passes.routes import DEAR
from .regression import dispersion_of, poisson_means, regress

_SWEEPS = 2, 6, 12, 20  # of EM, which the starts take in turn
_BACKGROUND = 0.02  # of a class's first weight, that is spread over all the rows
_SHAKES = 0.15, 0.3, 0.4, 0.3  # of the coordinates of every class, or of one
_JITTER = 0.7  # of the logarithm of a class's dispersion


def count_starts(rows: int, cost: int) -> int:
    """In one round. Those of small data cost less."""
    size = rows * max(cost // 4, 1)
    if cost >= DEAR:
        return 6 if size <= 2048 else 4
    return 64 if size <= 512 else 32 if size <= 2048 else 16


def _poisson_classes(
    rows: Rows, design: np.ndarray, pooled: np.ndarray, classes: int, number: int
) -> tuple[np.ndarray, np.ndarray]:
    """[class, row]: means, and chances of membership. Each class begins with a few units, and EM moves it."""
    rng, count, weight = np.random.default_rng([number, classes]), rows.columns["count"], rows.columns["weight"]
    heads, sizes, offset = rows.unit_starts(), rows.unit_sizes(), rows.columns["offset"] + rows.columns["log_time"]
    few = max(len(heads) // (4 * classes) if number % 3 else 0, 1 + design.shape[1] // int(sizes.mean()))
    chosen = rng.random((classes, len(heads))).argsort(axis=1) < few
    chances = (chosen + _BACKGROUND * few / len(heads)).repeat(sizes, axis=1)
    # Some starts take the counts to be as dispersed as they look, and so tell the classes apart less sharply.
    softness = max(dispersion_of(count, pooled, weight), 1) ** rng.choice([0, 0, 0.5])
    log_means, limits = np.tile(np.log(pooled), (classes, 1)), (np.log(pooled.mean()) - 8, np.log(count.max() + 1) + 1)
    for sweep in range(2 + _SWEEPS[number % len(_SWEEPS)]):
        for log_mean, chance in zip(log_means, chances, strict=True):
            working = log_mean - offset + np.minimum(count / np.exp(log_mean) - 1, 3)
            log_mean[:] = (design @ regress(design, working, weight * chance * np.exp(log_mean)) + offset).clip(*limits)
        if sweep >= 2:
            scores = np.add.reduceat(count * log_means - np.exp(log_means), heads, axis=1) / softness
            scores += np.log(chances @ weight)[:, None]
            chances = (np.exp(scores - np.logaddexp.reduce(scores)) + 1e-4).repeat(sizes, axis=1)
    order = np.argsort(log_means.mean(axis=1))  # so that starts which reach one peak meet there
    return np.exp(log_means[order]), chances[order]


def class_starts(coordinates: Coordinates, rows: Rows, designs: list[Any], starts: int) -> Iterator[np.ndarray]:
    """`designs` are in their bases."""
    model, blocks, places = coordinates.model, coordinates.blocks, coordinates.model.class_places
    count, weight, log_time, offset = (rows.columns[name] for name in ("count", "weight", "log_time", "offset"))
    whole, held = np.hstack([designs[0], designs[places[0][0]]]), coordinates.holding(np.full(coordinates.size, np.nan))
    pooled, zeros = poisson_means(whole, count, weight, offset + log_time), weight @ (count == 0) / weight.sum()

    def put(theta: np.ndarray, place: int, target: Any, weight: np.ndarray) -> None:
        design, own = designs[place], blocks[place].theta
        theta[own] = target if design is None else regress(design, target + 0 * weight, weight, held[own])

    for number in range(starts):
        rng, theta, rates = np.random.default_rng([number, 0]), held.copy(), []
        means, chances = _poisson_classes(rows, whole, pooled, model.classes, number)
        for (_, *extras), mean, chance in zip(places, means, chances, strict=True):
            dispersion = dispersion_of(count, mean, weight * chance) * np.exp(_JITTER * rng.normal() * (number % 2))
            options = model.starts(mean, log_time, float(np.clip(dispersion, 0.1, 20)), zeros)
            start = options[rng.integers(len(options))]
            rates.append(start.log_rate - offset)
            for parameter, place in zip(model.row_parameters, extras, strict=True):
                put(theta, place, blocks[place].link.inverse(np.float64(min(start.values[parameter.name], 30))), weight)
        weights = weight * chances * means
        own = [regress(whole, *both)[: designs[0].shape[1]] for both in zip(rates, weights, strict=True)]
        put(theta, 0, designs[0] @ np.average(own, axis=0, weights=chances @ weight), weight)
        for (place, *_), rate, own_weight in zip(places, rates, weights, strict=True):
            put(theta, place, rate - designs[0] @ theta[blocks[0].theta], own_weight)
        for later, total in enumerate((chances @ weight)[1:], len(blocks) - model.classes + 1):
            put(theta, later, np.log(total / (chances[0] @ weight)), weight)
        yield coordinates.holding(theta)


def shaken(coordinates: Coordinates, theta: np.ndarray, seed: int) -> np.ndarray:
    """A start near a peak. The next peak often differs by a little in each slope, or by which class has which slope."""
    rng, theta, own = np.random.default_rng([seed, 1]), theta.copy(), _own_places(coordinates)
    if seed % 4 == 3 and own.shape[1] > 1:
        for column in rng.permutation(own.T[1:])[: rng.integers(1, 3)]:
            theta[column] = np.roll(theta[column], rng.integers(1, len(own)))
    else:
        moved = own[rng.integers(len(own))] if seed % 4 == 2 else own
        theta[moved] += _SHAKES[seed % 4] * rng.normal(size=moved.shape)
    return coordinates.holding(theta)


def _own_places(coordinates: Coordinates) -> np.ndarray:
    """[class, coordinate]: the places in θ of what the classes do not share."""
    blocks, places = coordinates.blocks, coordinates.model.class_places
    own = np.array([np.concatenate([np.r_[blocks[place].theta] for place in same]) for same in places])
    return own[:, own[0] != own[1]]


def labelled_as(coordinates: Coordinates, theta: np.ndarray, model: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """θ with its classes in the order that brings it nearest to the `model`, whose coordinates have these `errors`."""
    from scipy.optimize import linear_sum_assignment

    own, links = _own_places(coordinates), np.zeros(len(theta), bool)
    own = own[:, errors[own].any(axis=0)]
    if not errors[own].all():  # `fixed` has named a class
        return theta
    for block in coordinates.scalars:
        links[block.theta] = block.link.boundary is not None  # which is even
    mine, theirs = (np.where(links, abs(x), x)[own] for x in (theta, model))
    distances = (((mine[None] - theirs[:, None]) / np.median(errors[own], axis=0)) ** 2).sum(axis=-1)
    return reordered(coordinates, theta, linear_sum_assignment(np.nan_to_num(distances))[1])


def reordered(coordinates: Coordinates, theta: np.ndarray, order: np.ndarray) -> np.ndarray:
    """θ for the same mixture, whose classes are the old ones in this `order`."""
    blocks, places, moved = coordinates.blocks, coordinates.model.class_places, theta.copy()
    shares = [block.theta for block in blocks[1 - len(order) :]]
    log_odds = [0.0, *(theta[own] for own in shares)]
    for new, old in enumerate(order):
        for to, source in zip(places[new], places[old], strict=True):
            moved[blocks[to].theta] = theta[blocks[source].theta]
        if new:
            moved[shares[new - 1]] = log_odds[old] - log_odds[order[0]]
    return coordinates.holding(moved)
