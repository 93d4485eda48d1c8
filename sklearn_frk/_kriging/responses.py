"""From the posterior of the latent field to the scale of y."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._data.rows import chunks_of, read
from .._families import Family
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array, Sparse
from .._utils.workers import Workers
from . import joint, marginal
from .places import Places
from .posterior import Posterior

_N_READINGS = 8192  # simulated for the quantiles at one place
_N_FIELDS, _BATCH = 1000, 50  # simulated for areas and blocks
_NODES_AT_ONCE = 2**16


def latent_moments(
    posterior: Posterior, places: Places, with_variance: bool, workers: Workers
) -> tuple[Array, Array]:
    """The mean of the latent field, which has no δ, and its variance if asked for."""
    mean, variance = marginal.krige(
        posterior, places, np.zeros(len(places)), with_variance, workers
    )
    return mean[:, 0], np.maximum(variance, 0)  # enormous counts leave only its rounding


class MeanResponse:
    """The exposure times the inverse link of the latent field; over an area, the mean of that."""

    def __init__(
        self, posterior: Posterior, family: Family, places: Places, workers: Workers
    ) -> None:
        self._posterior, self._family, self._workers = posterior, family, workers
        self._places, self._nodes = places, places.spread(posterior)
        column = posterior.design.columns.exposure
        self._exposure = np.ones(len(places))
        if column is not None:
            self._exposure = read(places.X[:, [column]], slice(None))[:, 0]

    def moments(self, with_variance: bool = True) -> tuple[Array, Array]:
        """Give the mean and variance at each place. An area's variance is simulated on request."""
        mean, variance = map(self._nodes.mean, self._family.link.moments(*self._trusted_latent))
        variance = self._exposure**2 * variance
        for index, draws in self._simulated_areas() if with_variance else ():
            variance[index] = draws.var(axis=1, ddof=1)
        return self._exposure * mean, variance

    def log_odds(self) -> Array:
        """Give the log odds of the mean probability, from the rarer class for precision."""
        latent, variance = self._latent
        rarer = np.maximum(self._family.link.moments(-np.abs(latent), variance)[0], 1e-300)
        both = np.where(latent > 0, [1 - rarer, rarer], [rarer, 1 - rarer])
        return np.asarray(np.log(self._nodes.mean(both.T)) @ [1, -1])

    def quantiles(self, levels: Array, of_readings: bool) -> Array:
        """Give quantiles of the mean response, or of a new reading, which is simulated."""
        require_room_for_quantiles(len(self._places), len(levels))
        values, inverse = np.empty((len(self._places), len(levels))), self._family.link.inverse
        points = np.flatnonzero(self._places.is_whole)
        mean, variance = (self._nodes.mean(part) for part in self._trusted_latent)
        if of_readings:
            z = ndtri((np.arange(_N_READINGS) + 0.5) / _N_READINGS)
            for row in points:
                rates = inverse(mean[row] + variance[row] ** 0.5 * z)
                values[row] = self._of_readings(rates, self._exposure[row], levels)
        else:
            for rows in (points[run] for run in chunks_of(len(points), len(levels))):
                latent = mean[rows, None] + np.outer(variance[rows] ** 0.5, ndtri(levels))
                values[rows] = self._exposure[rows, None] * inverse(latent)
        for index, draws in self._simulated_areas():
            values[index] = np.quantile(draws, levels, axis=1).T
            for row, means in zip(index, draws, strict=True) if of_readings else ():
                rates = np.resize(means / self._exposure[row], _N_READINGS)
                values[row] = self._of_readings(rates, self._exposure[row], levels)
        return values

    def draw(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Draw whole fields, as columns."""
        link, (centre, variance) = self._family.link, self._latent
        share = np.maximum(variance / link.widest**2, 1) ** -0.5
        usual, exposure = np.ones(len(self._places)), self._exposure[self._nodes.owners]
        draws = joint.sample(self._posterior, self._places, usual, n_samples, random, self._workers)
        for column in draws[:, 0].T:  # in place, since the draws may fill the memory
            column[:] = exposure * link.inverse(centre + share * (column - centre))
        return self._nodes.mean(draws[:, 0])

    def block_errors(self, summing: Sparse) -> Array:
        """The standard deviation of ``summing @`` the mean response."""
        # Sums about one of the fields lose no digits, and no field need be kept.
        origin, total, squares = None, 0.0, 0.0
        for draws in self._fields():
            blocks = summing @ draws
            origin = blocks[:, :1].copy() if origin is None else origin
            blocks -= origin
            total, squares = total + blocks.sum(axis=1), squares + (blocks**2).sum(axis=1)
        return np.asarray(np.sqrt((squares - total**2 / _N_FIELDS) / (_N_FIELDS - 1)))

    @cached_property
    def _latent(self) -> tuple[Array, Array]:
        return latent_moments(self._posterior, Places(self._nodes.X), True, self._workers)

    @property
    def _trusted_latent(self) -> tuple[Array, Array]:
        """The mean, and as much of the variance as counts on the scale of y."""
        mean, variance = self._latent
        return mean, np.minimum(variance, self._family.link.widest**2)

    def _fields(self) -> Iterator[Array]:
        for seed in range(_N_FIELDS // _BATCH):
            yield self.draw(_BATCH, np.random.RandomState(seed))

    def _simulated_areas(self) -> Iterator[tuple[Array, Array]]:
        """Rows that are areas, and their mean response in each of the simulated fields."""
        for index in self._places.batches(_NODES_AT_ONCE):
            part = MeanResponse(self._posterior, self._family, self._places[index], self._workers)
            yield index, np.hstack(list(part._fields()))

    def _of_readings(self, rates: Array, exposure: float, levels: Array) -> Array:
        self._random.seed(0)  # so that no other row matters
        ranks = np.ceil(levels * _N_READINGS).astype(np.intp) - 1
        return np.asarray(np.sort(self._family.draw(rates, exposure, self._random))[ranks])

    @cached_property
    def _random(self) -> np.random.RandomState:
        return np.random.RandomState()
