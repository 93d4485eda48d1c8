"""The predictive distribution at some rows, from which every public prediction is read.

Its subject is the *mean response* E[y | f], where f = x'β + S'η + δ. For a Gaussian y that is f
itself, and all is exact. Otherwise points are exact, and areas and blocks are simulated.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from .._data.rows import CHUNK_ROWS, chunks_of
from .._observation.distributions import (
    Distribution,
    InParts,
    Simulated,
    StudentT,
    TransformedNormal,
    standardised,
)
from .._observation.observation_models import Gaussian, LinearPredictor, NonlinearObservation
from .._parameters import Values
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array, Sparse
from .._utils.workers import Workers, slices
from . import block_sampling, joint
from .partial_effect import column_effect
from .pointwise import Components, components
from .posterior import Posterior
from .targets import NodeRows, PredictionRows

_N_FIELDS = 1000  # simulated for areas and blocks
_FIELDS_AT_ONCE = 50
_MOST_EXCESS = 0.1  # of a block's variance, that sampling its rows may add at worst
_FLOATS_PER_ROW = 100  # of work space in a quadrature over f
_NODES_AT_ONCE = 2**16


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
        self.has_own_weights = has_own_weights  # whether the rows are training rows

    def given(self, f: LinearPredictor) -> Predictive:
        """The marginal distributions at the same rows, from another posterior of f there."""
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
        shape = len(self), *self.field_shape
        return self._nodes.mean(mean).reshape(shape), self._nodes.mean(variance**0.5).reshape(shape)

    @property
    @abstractmethod
    def _marginals(self) -> Distribution:
        """The distribution at each row on its own."""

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
        return self._with_tails(draws, self._degrees(of_readings=True), random)

    def normal_errors(
        self, n_samples: int, randoms: Sequence[np.random.RandomState]
    ) -> Iterator[Array]:
        """Batches of errors about the mean, without heavy tails, as (rows, fields, samples)."""
        mean = self._krige(with_variance=False).mean[:, :, None]
        return (draws - mean for draws in self._normal_draws(n_samples, randoms))

    def readings(self) -> StudentT:
        f = self._krige(with_variance=True)
        return self._student(f.mean, f.variance + self._noise_variance, of_readings=True)

    def reading_moments(self) -> tuple[Array, Array]:
        readings = self.readings()
        return readings.mean, readings.std

    def covariance(self, include_noise: bool) -> tuple[Array, Array]:
        """The mean, and the covariance matrix of its errors for each field."""
        mean, matrix = joint.covariance(self.posterior, self.wanted, include_noise)
        return self._shaped(mean), self._for_each_field(matrix)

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
        return draws.reshape(len(draws), *self.field_shape, draws.shape[-1])

    def _student(self, mean: Array, variance: Array, of_readings: bool = False) -> StudentT:
        std = self._for_each_field(np.sqrt(variance))
        return StudentT(self._shaped(mean), std, self._degrees(of_readings))

    def _degrees(self, of_readings: bool) -> float:
        """The degrees of freedom. With a white δ they describe the readings only, not f."""
        observation = self.posterior.model.observation
        assert isinstance(observation, Gaussian)
        return observation.degrees if of_readings or self.posterior.fine_field else np.inf

    def _shaped(self, values: Array) -> Array:
        return values.reshape(len(values), *self.field_shape)

    def _for_each_field(self, values: Array) -> Array:
        return values[..., None].repeat(self.field_shape[0], -1) if self.field_shape else values


class SimulatedBlocks(Predictive):
    """A distribution whose weighted sums of rows come from 1,000 simulated fields."""

    @abstractmethod
    def at_rows(self, index: Array) -> SimulatedBlocks:
        """The distribution at some of the rows."""

    def block_mean(self, weights: Sparse) -> Array:
        return np.asarray(weights @ self.mean())

    def block_moments(self, weights: Sparse) -> tuple[Array, Array]:
        """Large blocks of points are simulated at a sample of them, if that adds little error."""
        mean = self.block_mean(weights)
        if self.wanted.supports is None and len(self) > 2 * block_sampling.ROWS_PER_BLOCK:
            keys = self.posterior.design.columns.keys(self.wanted.rows.take(slice(None)))
            sample = block_sampling.sample_blocks(weights, self.moments()[1], keys)
            if 2 * len(sample.rows) < len(self):
                variance = self.at_rows(sample.rows)._block_variance(sample.weights)
                if np.all(sample.excess <= _MOST_EXCESS * variance):
                    return mean, np.sqrt(variance)
        return mean, np.sqrt(self._block_variance(weights))

    def _block_variance(self, weights: Sparse) -> Array:
        # Running sums about the first draw avoid cancellation, and need no draw to be kept.
        origin = None
        total = 0.0
        squares = 0.0
        for draws in self._simulated_fields():
            blocks = weights @ draws
            origin = blocks[:, :1].copy() if origin is None else origin
            blocks -= origin
            total = total + blocks.sum(axis=1)
            squares = squares + (blocks**2).sum(axis=1)
        return np.asarray((squares - total**2 / _N_FIELDS) / (_N_FIELDS - 1))

    def blocks(self, weights: Sparse) -> tuple[Array, Distribution]:
        require_room_for_quantiles(weights.shape[0], 3 * _N_FIELDS)
        draws = np.hstack([weights @ draws for draws in self._simulated_fields()])
        return self.block_mean(weights), Simulated(draws)

    def _simulated_fields(self) -> Iterator[Array]:
        """The draws of the mean response, in batches with fixed seeds."""
        seeds = range(_N_FIELDS // _FIELDS_AT_ONCE)
        return self.samples(_FIELDS_AT_ONCE, list(map(np.random.RandomState, seeds)))


class NonlinearPredictive(SimulatedBlocks):
    """The predictions of exposure × g(f), or of its mean over an area."""

    def at_rows(self, index: Array) -> NonlinearPredictive:
        return NonlinearPredictive(self.posterior, self.wanted[index], self.workers)

    def linear_predictor(self, with_variance: bool) -> LinearPredictor:
        """The posterior of f, or of its mean over an area, with any correction of totals."""
        observation = self._observation
        is_shifted = bool(np.any(observation.shift(np.ones(1))))
        mean, variance, noise = self._krige(with_variance or is_shifted)
        variance = np.maximum(variance, 0)  # with enormous counts, rounding can make it negative
        shift = self.posterior.design.offset(self.wanted.rows) + observation.shift(variance)
        return LinearPredictor(mean[:, 0] + shift, variance, noise)

    def mean(self) -> Array:
        return self._exact_moments(with_variance=False)[0]

    def moments(self) -> tuple[Array, Array]:
        mean, variance = self._exact_moments(with_variance=True)
        for index, draws in self._simulated_areas():
            variance[index] = draws.var(axis=1, ddof=1)
        return mean, np.sqrt(variance)

    def log_odds(self) -> Array:
        """The log odds of a mean that is a probability, from the rarer class for precision."""
        f = self._at_nodes
        rarer, _ = self._observation.moments(f._replace(mean=-np.abs(f.mean)), False)
        rarer = np.maximum(rarer, 1e-300)
        both = np.where(f.mean > 0, [1 - rarer, rarer], [rarer, 1 - rarer])
        log_chances = np.log(self._nodes.mean(both.T))
        return np.asarray(log_chances[:, 0] - log_chances[:, 1])

    def samples(self, n_samples: int, randoms: Sequence[np.random.RandomState]) -> Iterator[Array]:
        f = self._at_nodes
        exposure = self._exposure[self._nodes.owners, None]
        for draws in self._latent_draws(n_samples, randoms):
            for run in chunks_of(*draws.shape):  # in place, since the draws may fill the memory
                draws[run] = exposure[run] * self._observation.response(draws[run], f.take(run))
            yield self._nodes.mean(draws)

    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        observation = self._observation
        exposure = self._exposure[:, None]
        if self.wanted.supports is not None:
            means = self.sample(n_samples, random)
            return observation.draw_areal_readings(means, exposure, self._parameters, random)
        draws = next(self._latent_draws(n_samples, [random]))
        for run in chunks_of(*draws.shape):
            draws[run] = observation.draw_readings(
                draws[run], self._at_nodes.take(run), exposure[run], self._parameters, random
            )
        return draws

    def _latent_draws(
        self, n_samples: int, randoms: Sequence[np.random.RandomState]
    ) -> Iterator[Array]:
        """Batches of draws of f at the nodes, with the shifted mean and the capped deviation."""
        for batch in joint.samples(self.posterior, self.wanted, n_samples, randoms, self.workers):
            mean = self._at_nodes.mean[:, None]
            kriged = self._of_nodes._krige(with_variance=True)
            share = np.maximum(kriged.variance / self._observation.max_std**2, 1)[:, None] ** -0.5
            draws = batch[:, 0]
            draws -= kriged.mean
            draws *= share
            draws += mean
            yield draws

    def reading_moments(self) -> tuple[Array, Array]:
        mean, std = self.moments()
        f = None
        if self.wanted.supports is None:
            f = self._with_own_noise(self._at_nodes, slice(None))
        variance = self._observation.reading_variance(
            mean, std**2, f, self._exposure, self._parameters
        )
        return mean, np.sqrt(variance)

    def readings(self) -> Distribution:
        observation = self._observation
        parameters = self._parameters

        def at_points(f: LinearPredictor, index: Array) -> Distribution:
            f = self._with_own_noise(f, index)
            return observation.readings(f, self._exposure[index], parameters)

        return self._by_rows(at_points, partial(observation.areal_readings, parameters=parameters))

    def _with_own_noise(self, f: LinearPredictor, index: Array | slice) -> LinearPredictor:
        """The posterior of f at some rows, whose noise follows their weights if they have any."""
        if not self.has_own_weights:
            return f
        return self._observation.at_weights(f, self.wanted.rows.weight[index])

    @property
    def _parameters(self) -> Values:
        return self.posterior.model.values("family.*")

    @property
    def _observation(self) -> NonlinearObservation:
        observation = self.posterior.model.observation
        assert isinstance(observation, NonlinearObservation)
        return observation

    @cached_property
    def _exposure(self) -> Array:
        return self.posterior.design.columns.exposures(self.wanted.rows)

    @property
    def _of_nodes(self) -> NonlinearPredictive:
        """The distribution at the quadrature nodes, which for points is this one."""
        return self if self.wanted.supports is None else self._of_area_nodes

    @cached_property
    def _of_area_nodes(self) -> NonlinearPredictive:
        return NonlinearPredictive(self.posterior, PredictionRows(self._nodes.rows), self.workers)

    @cached_property
    def _at_nodes(self) -> LinearPredictor:
        """The linear predictor at every node, with its deviation capped at ``max_std``."""
        f = self._of_nodes.linear_predictor(with_variance=True)
        return f._replace(variance=np.minimum(f.variance, self._observation.max_std**2))

    def _exact_moments(self, with_variance: bool) -> tuple[Array, Array]:
        """The mean at every row, and the variance at those that are points."""
        f = self._at_nodes
        mean, variance = np.empty((2, len(f.mean)))
        for run in chunks_of(len(mean), _FLOATS_PER_ROW):
            mean[run], variance[run] = self._observation.moments(f.take(run), with_variance)
        exposure = self._exposure
        nodes = self._nodes
        return exposure * nodes.mean(mean), exposure**2 * nodes.mean(variance)

    @property
    def _marginals(self) -> Distribution:
        observation = self._observation

        def at_points(f: LinearPredictor, index: Array) -> Distribution:
            scale = self._exposure[index, None]

            def forward(values: Array) -> Array:
                return scale * observation.response(values, f)

            def backward(limits: Array) -> Array:
                return observation.inverse_response(standardised(limits, 0 * scale, scale), f)

            return TransformedNormal(f.mean, f.variance, forward, backward)

        return self._by_rows(at_points, lambda draws, _: Simulated(draws))

    def _by_rows(
        self,
        at_points: Callable[[LinearPredictor, Array], Distribution],
        over_areas: Callable[[Array, Array], Distribution],
    ) -> Distribution:
        """Join distributions from f at the points, and from draws of the areas' mean responses."""

        def parts() -> Iterator[tuple[Array, Distribution]]:
            points = np.flatnonzero(self.wanted.is_whole)
            last_nodes = np.cumsum(self.wanted.n_nodes)
            for index in (points[run] for run in chunks_of(len(points), _FLOATS_PER_ROW)):
                f = self._at_nodes.take(last_nodes[index] - 1)
                yield index, at_points(f, index)
            for index, draws in self._simulated_areas():
                yield index, over_areas(draws, self._exposure[index])

        return InParts(len(self), parts)

    def _simulated_areas(self) -> Iterator[tuple[Array, Array]]:
        """Batches of the rows that are areas, with their mean response in each simulated field."""
        for index in self.wanted.area_batches(_NODES_AT_ONCE):
            yield index, np.hstack(list(self.at_rows(index)._simulated_fields()))
