"""The forecast of all units' events together. Units are independent, given any normal effects that they share."""

from functools import cached_property

import numpy as np

from .forecasts import Forecast

# A total that is so nearly normal has its quantiles from three cumulants. Any other is a convolution.
_MOST_SKEWNESS, _LEAST_DEVIATION = 0.15, 15.0
_NEGLIGIBLE = 1e-8  # the chance, in all the units together, of counts that a convolution leaves out
_FIRST_COUNTS = 8


def _cumulants(mean: np.ndarray, square: np.ndarray, cube: np.ndarray) -> np.ndarray:
    return np.array([mean, square - mean**2, cube - 3 * mean * square + 2 * mean**3])


class Total:
    """Of the rows at some `places`, each of which stands for as many units as its weight says."""

    def __init__(self, forecast: Forecast, places: np.ndarray) -> None:
        self.forecast, self.places, self.weight = forecast, places, forecast.rows.columns["weight"][places]
        self.level = np.unique(forecast.level_of(places), return_inverse=True)[1]

    def _given_level(self, kind: str, at: np.ndarray | float, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[row, node]: the quantity, and the shares of the nodes. Rows that share no level need only one."""
        if self.level.max() + 1 < len(self.places):
            return self.forecast.at_effects(kind, at, self.places[rows])
        return self.forecast.expected(kind, at, self.places[rows])[:, None], np.ones((len(rows), 1))

    def _by_level(self, values: np.ndarray) -> np.ndarray:
        """From [row, ...], the sums over each level's units."""
        totals = np.zeros((self.level.max() + 1, *values.shape[1:]), values.dtype)
        np.add.at(totals, self.level, (values.T * self.weight).T)
        return totals

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """[cumulant]: the first three; and [level, node]: the shares."""
        found = [self._given_level(kind, 0.0, np.arange(len(self.places))) for kind in ("mean", "square", "cube")]
        shares = found[0][1][np.unique(self.level, return_index=True)[1]]
        mean, variance, third = map(self._by_level, _cumulants(*(values for values, _ in found)))
        apart = mean - (shares * mean).sum(axis=1, keepdims=True)
        parts = mean, variance + apart**2, third + 3 * variance * apart + apart**3
        return np.array([(shares * own).sum() for own in parts]), shares

    def _masses(self, most: int) -> np.ndarray:
        """[row, node, count]. They are right up to the count `most`, and add up to less than 1 if more can come."""
        shares, rows = self._moments[1][self.level], np.arange(len(self.places))
        reach, limit = [np.ones((*shares.shape, 1))], 0
        while len(rows) and limit <= most:
            counts = np.arange(limit + 1, (limit := min(max(limit + limit // 2, _FIRST_COUNTS), most + 1)) + 1)
            values = self._given_level("reach", np.tile(counts, len(rows)), rows.repeat(len(counts)))[0]
            reach.append(np.zeros((*shares.shape, len(counts))))
            reach[-1][rows, : values.shape[1]] = values.reshape(len(rows), len(counts), -1).swapaxes(1, 2)
            rows = rows[(shares * reach[-1][..., -1]).sum(axis=1)[rows] * self.weight.sum() > _NEGLIGIBLE]
        return np.maximum(-np.diff(np.concatenate(reach, axis=2), axis=2), 0)

    def _probabilities(self, most: int) -> np.ndarray:
        """Of the totals from 0 to `most`, by Fourier's transform. A damping keeps larger ones from wrapping round."""
        if (self.weight % 1).any():
            raise ValueError("the distribution of a total needs weights that are whole numbers of units")
        masses, size = self._masses(most), 4 * (most + 1)
        damping, log_transform = 1e-12 ** (np.arange(size) / size), np.zeros(size // 2 + 1, complex)
        order = np.argsort(self.level, kind="stable")
        for shares, rows in zip(self._moments[1], np.split(order, np.cumsum(np.bincount(self.level))), strict=False):
            each = np.fft.rfft(masses[rows] * damping[: masses.shape[2]], size) ** self.weight[rows, None, None]
            log_transform += np.log(shares @ each.prod(axis=0))
        return np.maximum(np.fft.irfft(np.exp(log_transform), size) / damping, 0)[: most + 1]

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        mean, variance, third = self._moments[0]
        if not variance > 0:
            return mean + 0 * levels
        deviation, z = variance**0.5, ndtri(levels)
        if deviation > _LEAST_DEVIATION and abs(third) < _MOST_SKEWNESS * deviation**3:
            return np.maximum(np.ceil(mean + deviation * z + third / variance * (z * z - 1) / 6 - 0.5), 0)
        most = int(mean + deviation * (max(z.max(), 0) + 2)) + 1
        while (cdf := np.cumsum(self._probabilities(most)))[-1] < levels.max() - _NEGLIGIBLE:
            most *= 2
        return np.minimum(cdf.searchsorted(levels - 1e-10), most) + 0 * cdf[-1]

    def __call__(self, which: str, points: np.ndarray) -> np.ndarray:
        """As a `Forecast` gives them, for one row."""
        if which == "mean":
            return np.array([self.weight @ self.forecast.expected("mean", 0.0, self.places)])
        if which == "var":
            return self._moments[0][1:2]
        if which == "quantile":
            return self._quantiles(points)[None]
        found = self._probabilities(int(points.max(initial=0)))
        found = found if which == "prob" else np.minimum(np.cumsum(found), 1)
        return (1 - found if which == "sf" else found)[None, points.astype(int)]
