"""From the posterior of the latent field to the scale of y."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._data.rows import chunks_of, read
from .._likelihood.variational import Variational
from .._model.observation.families import Family
from .._model.observation.links import Log
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import Workers
from . import joint, marginal
from .places import Places
from .posterior import Posterior

_N_READINGS = 8192  # simulated for the quantiles at one place
_N_FIELDS, _BATCH = 1000, 50  # simulated for areas and blocks
_NODES_AT_ONCE = 2**16
_N_RANKS = 2048  # quantiles of a reading, among which it is ranked


def latent_moments(
    posterior: Posterior, places: Places, with_variance: bool, workers: Workers
) -> tuple[Array, Array]:
    """Give the mean of the latent field, and its variance if asked for."""
    response, usual = posterior.design.columns.response, np.full(len(places), np.nan)
    with_variance |= response is not None and response.deflation > 0
    mean, variance = marginal.krige(posterior, places, usual, with_variance, workers)
    variance = np.maximum(variance, 0)  # enormous counts leave only its rounding
    return mean[:, 0] + _shift(posterior, places.X, variance), variance


def _shift(posterior: Posterior, X: Matrix, variance: Array) -> Array | float:
    """What a family adds to the kriging mean: an observed area's offset, less any deflation."""
    if (response := posterior.design.columns.response) is None:
        return 0.0
    is_shaped = X.shape[1] > len(posterior.design.columns)
    offset = response.offset(X) if is_shaped else 0.0
    if not response.deflation:
        return offset
    return offset - response.deflation * np.minimum(variance, Log.widest**2)


class MeanResponse(ABC):
    """The exposure times a rising function of the latent field; over an area, the mean of that.

    ``kriged`` gives the field's means and variances, in the place of the posterior's.
    """

    def __init__(
        self,
        posterior: Posterior,
        places: Places,
        workers: Workers,
        kriged: tuple[Array, Array] | None = None,
    ) -> None:
        self._posterior, self._workers, self._given = posterior, workers, kriged
        self._places, self._nodes = places, places.spread(posterior)
        column = posterior.design.columns.exposure
        self._exposure = np.ones(len(places))
        if column is not None:
            self._exposure = read(places.X[:, [column]], slice(None))[:, 0]

    def __len__(self) -> int:
        return len(self._places)

    def moments(self, with_variance: bool = True) -> tuple[Array, Array]:
        """Give the mean and variance at each place. An area's variance is simulated on request."""
        mean, variance = map(self._nodes.mean, self._node_moments(with_variance))
        variance = self._exposure**2 * variance
        for index, draws in self._simulated_areas() if with_variance else ():
            variance[index] = draws.var(axis=1, ddof=1)
        return self._exposure * mean, variance

    def quantiles(self, levels: Array) -> Array:
        """Give its quantiles at each place."""
        require_room_for_quantiles(len(self._places), len(levels))
        values = np.empty((len(self._places), len(levels)))
        points = np.flatnonzero(self._places.is_whole)
        nodes = np.cumsum(self._places.n_nodes) - 1  # a point's one node
        mean, variance = self._trusted_latent
        for rows in (points[run] for run in chunks_of(len(points), len(levels))):
            own = nodes[rows]
            latent = mean[own, None] + np.outer(variance[own] ** 0.5, ndtri(levels))
            values[rows] = self._exposure[rows, None] * self._inverse(latent, own)
        for index, draws in self._simulated_areas():
            values[index] = np.quantile(draws, levels, axis=1).T
        return values

    @abstractmethod
    def quantiles_of_readings(self, levels: Array) -> Array:
        """Give quantiles of a new reading at each place."""

    def ranks(self, y: Array, random: np.random.RandomState) -> Array:
        """Give the chance that a new reading lies below y, with ties broken at random."""
        levels, ranks = (np.arange(_N_RANKS) + 0.5) / _N_RANKS, random.random_sample(len(y))
        for index in (np.arange(len(y))[run] for run in chunks_of(len(y), _N_RANKS // 8)):
            given = self._given and (self._given[0][index], self._given[1][index])
            part = type(self)(self._posterior, self._places[index], self._workers, given)
            excess = part.quantiles_of_readings(levels) - y[index, None]
            ranks[index] = np.sum(excess < 0, 1) + ranks[index] * (np.sum(excess == 0, 1) + 1)
        return ranks / (_N_RANKS + 1)

    def draw(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Draw whole fields, as columns."""
        centre, variance = (part[:, None] for part in self._latent)
        share = np.maximum(variance / self._widest**2, 1) ** -0.5
        usual = np.full(len(self._places), np.nan)
        draws = joint.sample(self._posterior, self._places, usual, n_samples, random, self._workers)
        draws, exposure = draws[:, 0], self._exposure[self._nodes.owners, None]
        kriged = centre - np.reshape(
            _shift(self._posterior, self._nodes.X, variance[:, 0]), (-1, 1)
        )
        for run in chunks_of(*draws.shape):  # in place, since the draws may fill the memory
            latent = centre[run] + share[run] * (draws[run] - kriged[run])
            draws[run] = exposure[run] * self._inverse(latent, run)
        return self._nodes.mean(draws)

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

    @abstractmethod
    def _inverse(self, latent: Array, nodes: Array | slice) -> Array:
        """The mean response at an exposure of 1, from a row of latent values for each node."""

    @abstractmethod
    def _node_moments(self, with_variance: bool) -> tuple[Array, Array]:
        """The mean and the variance of that at every node."""

    @property
    def _widest(self) -> float:
        """The largest latent standard deviation that counts on the scale of y."""
        return np.inf

    @cached_property
    def _latent(self) -> tuple[Array, Array]:
        if self._given is None:
            return latent_moments(self._posterior, Places(self._nodes.X), True, self._workers)
        mean, variance = self._given[0][:, 0], np.maximum(self._given[1], 0)
        return mean + _shift(self._posterior, self._nodes.X, variance), variance

    @property
    def _trusted_latent(self) -> tuple[Array, Array]:
        """The mean, and as much of the variance as counts on the scale of y."""
        mean, variance = self._latent
        return mean, np.minimum(variance, self._widest**2)

    def _fields(self) -> Iterator[Array]:
        for seed in range(_N_FIELDS // _BATCH):
            yield self.draw(_BATCH, np.random.RandomState(seed))

    def _simulated_areas(self) -> Iterator[tuple[Array, Array]]:
        """Rows that are areas, and their mean response in each of the simulated fields."""
        for index in self._places.batches(_NODES_AT_ONCE):
            part = type(self)(self._posterior, self._places[index], self._workers)
            yield index, np.hstack(list(part._fields()))


class LinkedResponse(MeanResponse):
    """The mean response of a family, through the inverse of its link."""

    def log_odds(self) -> Array:
        """Give the log odds of the mean probability, from the rarer class for precision."""
        latent, variance = self._latent
        rarer = np.maximum(self._family.link.moments(-np.abs(latent), variance)[0], 1e-300)
        both = np.where(latent > 0, [1 - rarer, rarer], [rarer, 1 - rarer])
        return np.asarray(np.log(self._nodes.mean(both.T)) @ [1, -1])

    def quantiles_of_readings(self, levels: Array) -> Array:
        """Give quantiles of a new reading at each place, which is simulated."""
        require_room_for_quantiles(len(self._places), len(levels))
        values = np.empty((len(self._places), len(levels)))
        mean, variance = (self._nodes.mean(part) for part in self._trusted_latent)
        z = ndtri((np.arange(_N_READINGS) + 0.5) / _N_READINGS)
        for row in np.flatnonzero(self._places.is_whole):
            rates = self._family.link.inverse(mean[row] + variance[row] ** 0.5 * z)
            values[row] = self._of_readings(rates, self._exposure[row], levels)
        for index, draws in self._simulated_areas():
            for row, means in zip(index, draws, strict=True):
                rates = np.resize(means / self._exposure[row], _N_READINGS)
                values[row] = self._of_readings(rates, self._exposure[row], levels)
        return values

    @cached_property
    def _family(self) -> Family:
        model = self._posterior.model
        assert isinstance(model.likelihood, Variational)
        return model.likelihood.family(model.logs("family.*"))

    @property
    def _widest(self) -> float:
        return self._family.link.widest

    def _inverse(self, latent: Array, nodes: Array | slice) -> Array:
        return self._family.link.inverse(latent)

    def _node_moments(self, with_variance: bool) -> tuple[Array, Array]:
        return self._family.link.moments(*self._trusted_latent)

    def _of_readings(self, rates: Array, exposure: float, levels: Array) -> Array:
        self._random.seed(0)  # so that no other row matters
        ranks = np.ceil(levels * _N_READINGS).astype(np.intp) - 1
        return np.asarray(np.sort(self._family.draw(rates, exposure, self._random))[ranks])

    @cached_property
    def _random(self) -> np.random.RandomState:
        return np.random.RandomState()
