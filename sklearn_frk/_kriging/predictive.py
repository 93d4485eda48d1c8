"""The predictive distribution at some rows, from which every public prediction is read.

Its subject is the *mean response* E[y | f], where f = x'β + S'η + δ. For a Gaussian y that is f
itself, and all is exact. ``nonlinear_predictive`` has the other kinds of y.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._data.rows import CHUNK_ROWS, chunks_of
from .._observation.contamination import Contaminated, Contamination
from .._observation.distributions import (
    Distribution,
    StudentT,
)
from .._observation.observation_models import (
    Gaussian,
    LinearPredictor,
)
from .._utils.typing import Array, Sparse
from .._utils.workers import Workers, slices
from . import joint
from .partial_effect import column_effect
from .pointwise import Components, components
from .posterior import Posterior
from .targets import NodeRows, PredictionRows


class Predictive(Distribution):
    """The distribution of the mean response at some rows. Nothing is kriged until it is needed."""

    def __init__(
        self,
        posterior: Posterior,
        wanted: PredictionRows,
        workers: Workers,
        field_shape: tuple[int, ...] = (),
        *,
        kriged: LinearPredictor | None = None,
        has_own_weights: bool = False,
    ) -> None:
        """``kriged`` is f at the rows, with a column for each field, if it is known already."""
        self.posterior = posterior
        self.wanted = wanted
        self.workers = workers
        self.field_shape = field_shape
        self.kriged = kriged
        self.is_at_training_rows = kriged is not None
        self.has_own_weights = has_own_weights  # or else new readings have a usual weight

    def given(self, f: LinearPredictor) -> Predictive:
        """The marginal distributions at the same rows, from another posterior of f there."""
        f = f._replace(variance=f.variance + self.posterior.v_missed * f.noise)
        return type(self)(self.posterior, self.wanted, self.workers, self.field_shape, kriged=f)

    def __len__(self) -> int:
        return len(self.wanted)

    @abstractmethod
    def mean(self) -> Array:
        """The mean at each row."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation at each row."""

    @abstractmethod
    def samples(self, n_samples: int, randoms: Sequence[np.random.RandomState]) -> Iterator[Array]:
        """A batch of joint draws at all the rows from each generator, along a last axis."""

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Joint draws of the mean response at all the rows, along a last axis."""
        return next(self.samples(n_samples, [random]))

    @abstractmethod
    def readings(self) -> Distribution:
        """The distribution of a new reading at each row."""

    @abstractmethod
    def reading_moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new reading at each row."""

    @abstractmethod
    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Joint draws of a new reading at each row, along a last axis."""

    @abstractmethod
    def block_mean(self, weights: Sparse) -> Array:
        """The mean of each weighted sum of the rows. ``weights`` has a row for each sum."""

    @abstractmethod
    def block_moments(self, weights: Sparse) -> tuple[Array, Array]:
        """The mean and the standard deviation of each weighted sum."""

    @abstractmethod
    def blocks(self, weights: Sparse) -> tuple[Array, Distribution]:
        """The mean and the distribution of each weighted sum."""

    def quantile(self, levels: Array) -> Array:
        return self._marginals.quantile(levels)

    def cdf(self, limits: Array) -> Array:
        return self._marginals.cdf(limits)

    def exceedance(self, limits: Array) -> Array:
        return self._marginals.exceedance(limits)

    def effect(self, column: int) -> tuple[Array, Array]:
        """The mean and the standard deviation of one column's part of the linear predictor."""
        rows = self._nodes.rows
        count = self.posterior.beta.shape[1]
        mean, variance = np.empty((2, len(rows), count))
        for run in slices(len(rows), CHUNK_ROWS):
            mean[run], own = column_effect(self.posterior, rows.take(run), column)
            variance[run] = own[:, None]
        return self._shaped(self._nodes.mean(mean)), self._shaped(self._nodes.mean(variance**0.5))

    def _shaped(self, values: Array) -> Array:
        """Values with a column for each field, in the shape and the units of y."""
        return (values * self.posterior.field_scales).reshape(len(values), *self.field_shape)

    @property
    @abstractmethod
    def _marginals(self) -> Distribution:
        """The distribution at each row on its own."""

    @property
    def _contamination(self) -> Contamination | None:
        suspects = self.posterior.suspects
        return None if suspects is None else suspects.contamination

    def _with_gross_errors(self, sound: StudentT) -> StudentT | Contaminated:
        return sound if self._contamination is None else Contaminated(sound, self._contamination)

    def _gross_draws(
        self, sound: StudentT, shape: tuple[int, ...], random: np.random.RandomState
    ) -> tuple[Array, Array]:
        """Which of some draws along a last axis are gross errors, and the values of those."""
        assert self._contamination is not None
        is_gross, scores = self._contamination.draw(shape, random)
        rows = np.nonzero(is_gross)[:-1]
        return is_gross, sound.mean[rows] + sound.std[rows] * scores

    def _krige(self, with_variance: bool) -> LinearPredictor:
        """The posterior of f at the rows, which is kept once it has its variance."""
        if self.kriged is not None:
            return self.kriged
        kriged = joint.marginals(self.posterior, self.wanted, with_variance, self.workers)
        if with_variance:
            self.kriged = kriged
        return kriged

    @cached_property
    def _nodes(self) -> NodeRows:
        return self.wanted.nodes(self.posterior.design.columns)


class LinearPredictive(Predictive):
    """The predictions of a Gaussian y. With heavy tails, their errors are jointly Student's t."""

    def mean(self) -> Array:
        return self._shaped(self._krige(with_variance=False).mean)

    def moments(self) -> tuple[Array, Array]:
        marginals = self._marginals
        return marginals.mean, marginals.std

    def samples(self, n_samples: int, randoms: Sequence[np.random.RandomState]) -> Iterator[Array]:
        degrees = self._degrees(of_readings=False)
        for draws, random in zip(self._normal_draws(n_samples, randoms), randoms, strict=True):
            yield self._with_tails(draws, degrees, random)

    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        draws = next(self._normal_draws(n_samples, [random]))
        std = np.sqrt(self._noise_variance)[:, None, None]
        for run in chunks_of(len(draws), draws.shape[1] * n_samples):
            draws[run] += std[run] * random.standard_normal(draws[run].shape)
        draws = self._with_tails(draws, self._degrees(of_readings=True), random)
        if self._contamination is not None:
            is_gross, values = self._gross_draws(self._sound_readings(), draws.shape, random)
            draws[is_gross] = values
        return draws

    def normal_errors(
        self, n_samples: int, randoms: Sequence[np.random.RandomState]
    ) -> Iterator[Array]:
        """Batches of errors about the mean, without heavy tails, as (rows, fields, samples)."""
        mean = self._krige(with_variance=False).mean[:, :, None]
        return (draws - mean for draws in self._normal_draws(n_samples, randoms))

    def readings(self) -> Distribution:
        return self._with_gross_errors(self._sound_readings())

    def _sound_readings(self) -> StudentT:
        f = self._krige(with_variance=True)
        return self._student(f.mean, f.variance + self._noise_variance, of_readings=True)

    def reading_moments(self) -> tuple[Array, Array]:
        readings = self._sound_readings()
        return readings.mean, readings.std

    def covariance(self, include_noise: bool) -> tuple[Array, Array]:
        """The mean, and the covariance matrix of its errors for each field."""
        mean, matrix = joint.covariance(self.posterior, self.wanted, include_noise)
        return self._shaped(mean), self._for_each_field(matrix, power=2)

    def components(self) -> Components:
        parts = components(self.posterior, self._nodes.rows, self.workers)
        return Components(*(self._shaped(self._nodes.mean(part)) for part in parts))

    def block_mean(self, weights: Sparse) -> Array:
        mean, _ = joint.block_means(self.posterior, self.wanted, weights, False, self.workers)
        return self._shaped(mean)

    def block_moments(self, weights: Sparse) -> tuple[Array, Array]:
        mean, distribution = self.blocks(weights)
        return mean, distribution.std

    def blocks(self, weights: Sparse) -> tuple[Array, StudentT]:
        mean, variance = joint.block_means(self.posterior, self.wanted, weights, True, self.workers)
        return self._shaped(mean), self._student(mean, variance)

    @property
    def _marginals(self) -> StudentT:
        f = self._krige(with_variance=True)
        return self._student(f.mean, f.variance)

    @property
    def _noise_variance(self) -> Array:
        return np.asarray(self._krige(with_variance=True).noise / self.wanted.rows.weight)

    def _normal_draws(
        self, n_samples: int, randoms: Sequence[np.random.RandomState]
    ) -> Iterator[Array]:
        batches = joint.samples(self.posterior, self.wanted, n_samples, randoms, self.workers)
        return map(self._nodes.mean, batches)

    def _with_tails(self, draws: Array, degrees: float, random: np.random.RandomState) -> Array:
        """Turn normal draws into Student's t of the same variance, in place, and shape them."""
        if degrees < np.inf:
            mean = self._krige(with_variance=False).mean[:, :, None]
            draws -= mean
            draws *= np.sqrt((degrees - 2) / random.chisquare(degrees, draws.shape[1:]))
            draws += mean
        draws *= np.reshape(self.posterior.field_scales, (-1, 1))
        return draws.reshape(len(draws), *self.field_shape, draws.shape[-1])

    def _student(self, mean: Array, variance: Array, of_readings: bool = False) -> StudentT:
        std = self._for_each_field(np.sqrt(variance))
        return StudentT(self._shaped(mean), std, self._degrees(of_readings))

    def _degrees(self, of_readings: bool) -> float:
        """The degrees of freedom. With a white δ they describe the readings only, not f."""
        observation = self.posterior.model.observation
        assert isinstance(observation, Gaussian)
        return observation.degrees if of_readings or self.posterior.fine_field else np.inf

    def _for_each_field(self, values: Array, power: int = 1) -> Array:
        """Deviations, or with a power of 2 covariances, with a last axis in each field's units."""
        if not self.field_shape:
            return values
        scales = np.full(self.field_shape, self.posterior.field_scales)
        return np.asarray(values[..., None] * scales**power)
