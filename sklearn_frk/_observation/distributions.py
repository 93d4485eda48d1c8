"""Marginal distributions of predictions, with a separate one for each row.

An array of values has the shape of the rows. Quantiles and limits add a last axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import beta, ndtr, ndtri

from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array

_CRPS_LEVELS = (np.arange(200) + 0.5) / 200


class Distribution(ABC):
    """A distribution for each of some rows."""

    _tail = 1e-15  # the least tail probability that ``cdf`` can tell from zero

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """The quantile of each row at each level."""

    @abstractmethod
    def cdf(self, limits: Array) -> Array:
        """P(value ≤ limit), for limits that all rows share or that each has for itself."""

    def exceedance(self, limits: Array) -> Array:
        """P(value > limit)."""
        return np.asarray(1 - self.cdf(limits))

    def log_density(self, y: Array) -> Array:
        """The log density of a reading, or its log probability if it is a count or a zero."""
        raise NotImplementedError("Only the distribution of a reading is scored.")

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score, as twice the mean quantile loss."""
        errors = y[..., None] - self.quantile(_CRPS_LEVELS)
        return np.asarray(2 * np.mean(errors * (_CRPS_LEVELS - (errors < 0)), axis=-1))

    def interval_score(self, y: Array, level: float) -> Array:
        """The width of the central interval, plus 2 / (1 − level) times its distance from y."""
        low, high = np.moveaxis(self.quantile(np.array([1 - level, 1 + level]) / 2), -1, 0)
        return np.asarray(high - low + 2 / (1 - level) * np.abs(y - np.clip(y, low, high)))

    def coverage(self, y: Array, level: float) -> Array:
        """1 if y lies in the central interval, and 0 if not.

        A count or a zero spans the levels from P(value < y) to P(value ≤ y), and is covered by the
        share of them that is central (Czado, Gneiting and Held, 2009). The mean is then ``level``
        under a true distribution, be it discrete or not.
        """
        low, high = self._cdf_around(y)
        central_low, central_high = np.clip([low, high], (1 - level) / 2, (1 + level) / 2)
        share = np.asarray(central_high == high, dtype=float)  # where y spans only one level
        np.divide(central_high - central_low, high - low, out=share, where=high > low)
        return np.asarray(share)

    def normal_scores(self, y: Array, uniform: Array) -> Array:
        """Φ⁻¹(P(value ≤ y)). Where the cdf jumps at y, ``uniform`` picks a level in the jump."""
        low, high = self._cdf_around(y)
        return np.asarray(ndtri(np.clip(low + uniform * (high - low), self._tail, 1 - self._tail)))

    def _cdf_around(self, y: Array) -> Array:
        """P(value < y) and P(value ≤ y)."""
        return np.moveaxis(self.cdf(np.stack([np.nextafter(y, -np.inf), y], axis=-1)), -1, 0)


class StudentT(Distribution):
    """Student's t with this mean and standard deviation. Infinite degrees make it normal."""

    def __init__(self, mean: Array, std: Array, degrees: float = np.inf) -> None:
        self.mean = mean
        self.std = std
        self.degrees = degrees
        self._scale = std if degrees == np.inf else std * np.sqrt(1 - 2 / degrees)
        self._standard = stats.norm() if degrees == np.inf else stats.t(degrees)

    def quantile(self, levels: Array) -> Array:
        require_room_for_quantiles(self.mean.size, len(levels))
        values = self._scale[..., None] * self._standard.ppf(levels)
        values += self.mean[..., None]
        return np.asarray(values)

    def cdf(self, limits: Array) -> Array:
        return np.asarray(self._standard.cdf(self._standardised(limits)))

    def exceedance(self, limits: Array) -> Array:
        return np.asarray(self._standard.sf(self._standardised(limits)))

    def log_cdf(self, y: Array) -> Array:
        return np.asarray(self._standard.logcdf(self._z(y)))

    def log_density(self, y: Array) -> Array:
        """The log density. A standard deviation of zero gives ∞ at the mean, and −∞ elsewhere."""
        is_spread = self._scale > 0
        density = self._standard.logpdf(self._z(y)) - np.log(np.where(is_spread, self._scale, 1))
        return np.where(is_spread, density, np.where(y == self.mean, np.inf, -np.inf))

    def crps(self, y: Array) -> Array:
        """E |X − y| − E |X − X'| / 2, in closed form."""
        z = np.minimum(np.abs(self._z(y)), 1e100)
        nu = self.degrees
        density = self._standard.pdf(z)
        half_distance = 1 / np.sqrt(np.pi)
        if nu < np.inf:
            density *= (nu + z**2) / (nu - 1)
            half_distance = 2 * nu**0.5 / (nu - 1) * beta(0.5, nu - 0.5) / beta(0.5, nu / 2) ** 2
        within = np.abs(y - self.mean) * (1 - 2 * self._standard.sf(z))
        return np.asarray(within + self._scale * (2 * density - half_distance))

    def coverage(self, y: Array, level: float) -> Array:
        half_width = self._scale * self._standard.ppf((1 + level) / 2)
        return np.asarray(np.abs(y - self.mean) <= half_width, dtype=float)

    def normal_scores(self, y: Array, uniform: Array) -> Array:
        z = self._z(y)
        if self.degrees == np.inf:
            return z
        return np.asarray(np.copysign(ndtri(self._standard.sf(np.abs(z))), z))

    def _z(self, y: Array) -> Array:
        return self._standardised(y[..., None])[..., 0]

    def _standardised(self, limits: Array) -> Array:
        require_room_for_quantiles(self.mean.size, 3 * limits.shape[-1])
        return standardised(limits, self.mean[..., None], self._scale[..., None])


class Simulated(Distribution):
    """The empirical distribution of each row of ``draws``."""

    def __init__(self, draws: Array) -> None:
        self.draws = np.sort(draws, axis=1)

    def quantile(self, levels: Array) -> Array:
        return np.quantile(self.draws, levels, axis=1).T

    def cdf(self, limits: Array) -> Array:
        limits = np.broadcast_to(limits, (len(self.draws), limits.shape[-1]))
        pairs = zip(self.draws, limits, strict=True)
        counts = [draws.searchsorted(own, "right") for draws, own in pairs]
        return np.asarray(np.reshape(counts, limits.shape) / self.draws.shape[1])


class TransformedNormal(Distribution):
    """The distribution of g(f), for a normal f and a non-decreasing function g.

    ``forward`` is g. ``backward`` is its inverse: the largest f at which g is at most a limit.
    """

    def __init__(
        self,
        mean: Array,
        variance: Array,
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
    ) -> None:
        self._mean = mean[:, None]
        self._std = np.sqrt(variance)[:, None]
        self._forward = forward
        self._backward = backward

    def quantile(self, levels: Array) -> Array:
        return self._forward(self._mean + self._std * ndtri(levels))

    def cdf(self, limits: Array) -> Array:
        return np.asarray(ndtr(standardised(self._backward(limits), self._mean, self._std)))

    def exceedance(self, limits: Array) -> Array:
        return np.asarray(ndtr(-standardised(self._backward(limits), self._mean, self._std)))


class CensoredReadings(Distribution):
    """Readings that are judged by their limits where the ``sides`` are −1 (below) or +1 (above)."""

    def __init__(self, readings: Distribution, sides: Any) -> None:
        self._readings = readings
        self._sides = sides

    def quantile(self, levels: Array) -> Array:
        return self._readings.quantile(levels)

    def cdf(self, limits: Array) -> Array:
        return self._readings.cdf(limits)

    def _cdf_around(self, y: Array) -> Array:
        low, high = super()._cdf_around(y)
        sides = np.reshape(self._sides, y.shape)
        return np.array([np.where(sides < 0, 0, low), np.where(sides > 0, 1, high)])


class InParts(Distribution):
    """Rows whose distributions are built a part at a time, to bound the memory.

    ``parts`` yields the positions of some rows, and their distribution.
    """

    def __init__(
        self, count: int, parts: Callable[[], Iterator[tuple[Array, Distribution]]]
    ) -> None:
        self._count = count
        self._parts = parts

    def quantile(self, levels: Array) -> Array:
        def at(part: Distribution, rows: Array) -> Array:
            return part.quantile(levels if levels.ndim == 1 else levels[rows])

        return self._joined(at, levels.shape[-1])

    def cdf(self, limits: Array) -> Array:
        limits = np.broadcast_to(limits, (self._count, limits.shape[-1]))
        return self._joined(lambda part, rows: part.cdf(limits[rows]), limits.shape[1])

    def exceedance(self, limits: Array) -> Array:
        limits = np.broadcast_to(limits, (self._count, limits.shape[-1]))
        return self._joined(lambda part, rows: part.exceedance(limits[rows]), limits.shape[1])

    def log_density(self, y: Array) -> Array:
        return self._joined(lambda part, rows: part.log_density(y[rows]))

    def normal_scores(self, y: Array, uniform: Array) -> Array:
        return self._joined(lambda part, rows: part.normal_scores(y[rows], uniform[rows]))

    def _joined(self, function: Callable[[Distribution, Array], Array], *width: int) -> Array:
        """A function of each part and its positions, gathered in the order of the rows."""
        require_room_for_quantiles(self._count, sum(width))
        values = np.empty((self._count, *width))
        for rows, part in self._parts():
            values[rows] = function(part, rows)
        return values


def standardised(limits: Array, mean: Array, scale: Array) -> Array:
    """(limit − mean) / scale. With a scale of zero, a limit at the mean gives ∞."""
    with np.errstate(all="ignore"):
        z = (limits - mean) / scale
    return np.where(scale > 0, z, np.where(limits < mean, -np.inf, np.inf))
