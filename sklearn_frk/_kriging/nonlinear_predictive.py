"""The predictive distribution under a link or a transform.

Points are exact, and areas and blocks are simulated.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._data.rows import chunks_of
from .._observation.distributions import (
    Distribution,
    InParts,
    Simulated,
    TransformedNormal,
    standardised,
)
from .._observation.observation_models import (
    Areas,
    BoxCox,
    BoxCoxReadings,
    LinearPredictor,
    NonlinearObservation,
)
from .._parameters import Values
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array, Sparse
from . import block_sampling, joint
from .beyond_range import extrapolation_loadings
from .pointwise import Components, components
from .predictive import Predictive
from .response_covariance import response_covariance
from .targets import PredictionRows

_N_FIELDS = 1000  # simulated for areas and blocks
_FIELDS_AT_ONCE = 50
_MOST_EXCESS = 0.1  # of a block's variance, that sampling its rows may add at worst
_FLOATS_PER_ROW = 100  # of work space in a quadrature over f
_NODES_AT_ONCE = 2**16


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
        f = self._within_range(with_variance)
        return (
            f._replace(variance=f.variance + self._extrapolation_variance) if with_variance else f
        )

    def _within_range(self, with_variance: bool) -> LinearPredictor:
        """The same, without the error of holding effects level beyond their range."""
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
        f = self._as_drawn
        exposure = self._exposure[self._nodes.owners, None]
        for draws in self._latent_draws(n_samples, randoms):
            for run in chunks_of(*draws.shape):  # in place, since the draws may fill the memory
                draws[run] = exposure[run] * self._observation.response(draws[run], f.take(run))
            yield self._nodes.mean(draws)

    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        observation = self._observation
        exposure = self._exposure[:, None]
        if self.wanted.supports is not None:
            areas = self._areas(self.sample(n_samples, random), slice(None))
            return observation.draw_areal_readings(areas, self._parameters, random)
        f = self._with_own_noise(self._at_nodes, slice(None))
        draws = next(self._latent_draws(n_samples, [random]))
        for run in chunks_of(*draws.shape):
            draws[run] = observation.draw_readings(
                draws[run], f.take(run), exposure[run], self._parameters, random
            )
        if self._contamination is not None and isinstance(observation, BoxCox):
            is_gross, z = self._gross_draws(observation.z_given(f), draws.shape, random)
            draws[is_gross] = observation.inverse(z)
        return draws

    def _latent_draws(
        self, n_samples: int, randoms: Sequence[np.random.RandomState]
    ) -> Iterator[Array]:
        """Batches of draws of f at the nodes, with the shifted mean and the capped deviation."""
        nodes = self._of_nodes
        batches = joint.samples(self.posterior, self.wanted, n_samples, randoms, self.workers)
        for batch, random in zip(batches, randoms, strict=True):
            mean = self._as_drawn.mean[:, None]
            kriged = nodes._krige(with_variance=True)
            variance = kriged.variance + nodes._extrapolation_variance
            share = np.maximum(variance / self._observation.max_std**2, 1)[:, None] ** -0.5
            draws = batch[:, 0]
            draws -= kriged.mean
            loadings = nodes._extrapolation
            if loadings.nnz:
                draws += loadings @ random.standard_normal((loadings.shape[1], n_samples))
            draws *= share
            draws += mean
            yield draws

    def reading_moments(self) -> tuple[Array, Array]:
        mean, std = self.moments()
        f = None
        if self.wanted.supports is None:
            f = self._with_own_noise(self._at_nodes, slice(None))
        elif self._observation.is_normal:  # ε scatters a reading of an area as one of its points
            nodes = self._of_nodes
            scatter = nodes.reading_moments()[1] ** 2 - nodes.moments()[1] ** 2
            return mean, np.sqrt(std**2 + self._nodes.mean(scatter))
        variance = self._observation.reading_variance(
            mean, std**2, f, self._exposure, self._parameters
        )
        return mean, np.sqrt(variance)

    def readings(self) -> Distribution:
        observation = self._observation
        parameters = self._parameters

        def at_points(f: LinearPredictor, index: Array) -> Distribution:
            f = self._with_own_noise(f, index)
            if isinstance(observation, BoxCox):
                return BoxCoxReadings(observation, self._with_gross_errors(observation.z_given(f)))
            return observation.readings(f, self._exposure[index], parameters)

        def over_areas(means: Array, index: Array) -> Distribution:
            return observation.areal_readings(self._areas(means, index), parameters)

        return self._by_rows(at_points, over_areas)

    def covariance(self, include_noise: bool) -> tuple[Array, Array]:
        """The mean, and the covariance matrix of the mean responses or of new readings."""
        nodes = self._of_nodes
        _, latent = joint.covariance(self.posterior, nodes.wanted, include_noise=False)
        latent += (nodes._extrapolation @ nodes._extrapolation.T).toarray()
        matrix = response_covariance(self._observation, self._at_nodes, latent)
        matrix = self._nodes.mean(self._nodes.mean(matrix).T)
        if include_noise:
            scatter = nodes.reading_moments()[1] ** 2 - nodes.moments()[1] ** 2
            matrix[np.diag_indices(len(self))] += self._nodes.mean(scatter)
        return self.mean(), matrix

    def components(self) -> Components:
        """The rise in the mean response as x'β, S'η and δ are added in turn."""
        f = self._at_nodes
        _, basis, fine_scale = components(self.posterior, self._nodes.rows, self.workers)
        means = [
            self._observation.moments(f._replace(mean=f.mean - absent[:, 0]), False)[0]
            for absent in (basis + fine_scale, fine_scale, 0 * basis)
        ]
        return Components(*map(self._nodes.mean, np.diff(means, axis=0, prepend=0)))

    def _areas(self, means: Array, index: Array | slice) -> Areas:
        """Some of the rows as areas, given draws of their mean responses."""
        averaged = LinearPredictor(*map(self._nodes.mean, self._at_nodes)).take(index)
        return Areas(means, self._exposure[index], self._with_own_noise(averaged, index).noise)

    @cached_property
    def _extrapolation(self) -> Sparse:
        if self.is_at_training_rows:
            return sparse.csr_array((len(self), 0))
        return extrapolation_loadings(self.posterior, self.wanted.rows)

    @cached_property
    def _extrapolation_variance(self) -> Array:
        return np.asarray(self._extrapolation.power(2).sum(axis=1))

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
        wanted = PredictionRows(self._nodes.rows)
        return NonlinearPredictive(
            self.posterior, wanted, self.workers, has_own_weights=self.has_own_weights
        )

    @cached_property
    def _at_nodes(self) -> LinearPredictor:
        """The linear predictor at every node, with its deviation capped at ``max_std``."""
        nodes = self._of_nodes
        most = self._observation.max_std**2
        f = nodes._within_range(with_variance=True)
        variance = np.minimum(f.variance + nodes._extrapolation_variance, most)
        capped = f._replace(variance=np.minimum(f.variance, most))
        return self._observation.with_variance(capped, variance)

    @cached_property
    def _as_drawn(self) -> LinearPredictor:
        """The same, but where a white δ averages out over an area, as it does in the draws.

        The draws of a textbook's model, and so of one from an earlier release, stay uncorrected.
        """
        f = self._at_nodes
        posterior = self.posterior
        columns = posterior.design.columns
        supports = self.wanted.supports
        if supports is None or posterior.fine_field is not None or columns.is_textbook:
            return f
        rows = self._nodes.rows
        local_variance = posterior.local_variance(columns.points(rows))
        white = posterior.model.errors.fine * local_variance * np.nan_to_num(rows.v_fine, nan=1.0)
        kept = supports.quadrature.shares[supports.shapes][self._nodes.owners]
        return self._observation.with_variance(f, np.maximum(f.variance - white * (1 - kept), 0))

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
                yield index, over_areas(draws, index)

        return InParts(len(self), parts)

    def _simulated_areas(self) -> Iterator[tuple[Array, Array]]:
        """Batches of the rows that are areas, with their mean response in each simulated field."""
        for index in self.wanted.area_batches(_NODES_AT_ONCE):
            yield index, np.hstack(list(self.at_rows(index)._simulated_fields()))
