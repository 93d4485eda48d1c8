"""The predictions of a transformed y that was given as one column, and so has an axis for it."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._observation.distributions import Distribution
from .._observation.observation_models import LinearPredictor
from .._utils.typing import Array, Sparse
from .nonlinear_predictive import NonlinearPredictive
from .pointwise import Components
from .predictive import Predictive


class ColumnPredictive(Predictive):
    """A nonlinear distribution whose every result has an axis of one field after that of rows."""

    def __init__(self, flat: NonlinearPredictive) -> None:
        super().__init__(flat.posterior, flat.wanted, flat.workers, (1,))
        self._flat = flat

    def given(self, f: LinearPredictor) -> Predictive:
        return self._flat.given(f)

    def mean(self) -> Array:
        return self._flat.mean()[:, None]

    def moments(self) -> tuple[Array, Array]:
        return _as_columns(*self._flat.moments())

    def reading_moments(self) -> tuple[Array, Array]:
        return _as_columns(*self._flat.reading_moments())

    def samples(self, n_samples: int, randoms: Sequence[np.random.RandomState]) -> Iterator[Array]:
        return (draws[:, None] for draws in self._flat.samples(n_samples, randoms))

    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        return self._flat.sample_readings(n_samples, random)[:, None]

    def readings(self) -> Distribution:
        return _Column(self._flat.readings())

    def covariance(self, include_noise: bool) -> tuple[Array, Array]:
        mean, matrix = self._flat.covariance(include_noise)
        return mean[:, None], matrix[:, :, None]

    def components(self) -> Components:
        return Components(*(part[:, None] for part in self._flat.components()))

    def block_mean(self, weights: Sparse) -> Array:
        return self._flat.block_mean(weights)[:, None]

    def block_moments(self, weights: Sparse) -> tuple[Array, Array]:
        return _as_columns(*self._flat.block_moments(weights))

    def blocks(self, weights: Sparse) -> tuple[Array, Distribution]:
        mean, distribution = self._flat.blocks(weights)
        return mean[:, None], _Column(distribution)

    @property
    def _marginals(self) -> Distribution:
        return _Column(self._flat)


class _Column(Distribution):
    """A distribution with an axis of one field after that of the rows."""

    def __init__(self, flat: Distribution) -> None:
        self._flat = flat

    def quantile(self, levels: Array) -> Array:
        return self._flat.quantile(levels)[:, None]

    def cdf(self, limits: Array) -> Array:
        return self._flat.cdf(limits if limits.ndim == 1 else limits[:, 0])[:, None]

    def exceedance(self, limits: Array) -> Array:
        return self._flat.exceedance(limits if limits.ndim == 1 else limits[:, 0])[:, None]

    def log_density(self, y: Array) -> Array:
        return self._flat.log_density(y[:, 0])[:, None]


def _as_columns(mean: Array, std: Array) -> tuple[Array, Array]:
    return mean[:, None], std[:, None]
