"""The predictive distribution of cokriging, in which errors pass down a chain of fits.

Each fit has an error of its own, independent of the others'. To first order, a variable's error is
a weighted sum of its own fit's and the earlier ones'. The weights are called *loadings*.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._data.rows import Rows
from .._observation.distributions import StudentT
from .._observation.observation_models import LinearPredictor
from .._utils.typing import Array, Sparse
from .._utils.workers import Workers
from .pointwise import krige
from .posterior import Posterior
from .predictive import LinearPredictive, Predictive
from .targets import PredictionRows


class Link(NamedTuple):
    """One variable of the chain, kriged at some rows."""

    posterior: Posterior
    X: Array  # the user's columns, and then two for each earlier variable
    mean: Array
    residual: Array  # the reading less the mean, or 0 where there is no reading
    is_read: Array

    def next_X(self) -> Array:
        """The columns that the next variable's fit reads."""
        return np.column_stack([self.X, self.mean, self.residual])


class AddedColumns(NamedTuple):
    """The positions of the two covariates that a variable gives to the later ones."""

    mean: int
    residual: int


def added_columns(n_features: int, step: int) -> AddedColumns:
    first = n_features + 2 * step
    return AddedColumns(first, first + 1)


def kriged(
    posterior: Posterior, X: Array, workers: Workers, with_variance: bool = False
) -> LinearPredictor:
    """Krige at a matrix of numbers, without any check of it."""
    return krige(posterior, _rows(posterior, X), with_variance, workers)


def _rows(posterior: Posterior, X: Array) -> Rows:
    return posterior.design.columns.with_learner_prediction(Rows.to_predict(X))


class _Errors(NamedTuple):
    """The errors at each row, with the variables in the order of the chain."""

    variance: Array  # (rows, variables), of the hidden process
    noise: Array  # (rows, variables), the variance that a new reading adds
    loadings: Array  # (rows, variables, fits), on the fits' own errors
    noise_loadings: Array  # (rows, variables, fits), on independent standard normals


class CokrigingPredictive(Predictive):
    """The joint normal distribution of all the variables, in the order of the columns of y."""

    def __init__(
        self, links: list[Link], order: Array, workers: Workers, field_shape: tuple[int, ...]
    ) -> None:
        """``order`` has the column of y of each link."""
        first = links[0]
        wanted = PredictionRows(Rows.to_predict(first.X))
        super().__init__(first.posterior, wanted, workers, field_shape)
        self._links = links
        self._steps = order.argsort()  # of the columns of y
        self._means = np.column_stack([link.mean for link in links])

    def mean(self) -> Array:
        return self._like_y(self._means)

    def moments(self) -> tuple[Array, Array]:
        marginals = self._marginals
        return marginals.mean, marginals.std

    def readings(self) -> StudentT:
        return self._normal(self._means, self._errors.variance + self._errors.noise)

    def reading_moments(self) -> tuple[Array, Array]:
        readings = self.readings()
        return readings.mean, readings.std

    def samples(self, n_samples: int, randoms: Sequence[np.random.RandomState]) -> Iterator[Array]:
        batches = (fit.normal_errors(n_samples, randoms) for fit in self._fits)
        for own_errors in zip(*batches, strict=True):
            errors = self._errors.loadings @ np.concatenate(own_errors, axis=1)
            yield self._like_y(self._means[:, :, None] + errors)

    def sample_readings(self, n_samples: int, random: np.random.RandomState) -> Array:
        fields = self.sample(n_samples, random)
        white = random.standard_normal((*self._means.shape, n_samples))
        return np.asarray(fields + self._like_y(self._errors.noise_loadings @ white))

    def block_mean(self, weights: Sparse) -> Array:
        return self._like_y(weights @ self._means)

    def block_moments(self, weights: Sparse) -> tuple[Array, Array]:
        mean, distribution = self.blocks(weights)
        return mean, distribution.std

    def blocks(self, weights: Sparse) -> tuple[Array, StudentT]:
        variance = np.zeros((weights.shape[0], len(self._links)))
        for step in range(len(self._links)):
            for source, fit in enumerate(self._fits[: step + 1]):
                loadings = sparse.diags_array(self._errors.loadings[:, step, source])
                _, std = fit.block_moments((weights @ loadings).tocsc())
                variance[:, step] += std**2
        distribution = self._normal(weights @ self._means, variance)
        return distribution.mean, distribution

    @property
    def _marginals(self) -> StudentT:
        return self._normal(self._means, self._errors.variance)

    @cached_property
    def _fits(self) -> list[LinearPredictive]:
        """Each fit's own distribution, as if its covariates were exact."""
        return [
            LinearPredictive(
                link.posterior, PredictionRows(_rows(link.posterior, link.X)), self.workers
            )
            for link in self._links
        ]

    @cached_property
    def _errors(self) -> _Errors:
        n_rows, n_variables = self._means.shape
        n_features = self._links[0].X.shape[1]
        own_variance, variance, noise = np.zeros((3, n_rows, n_variables))
        loadings, noise_loadings = np.zeros((2, n_rows, n_variables, n_variables))
        for step, link in enumerate(self._links):
            own_variance[:, step] = kriged(link.posterior, link.X, self.workers, True).variance
            v_noise = max(1 - link.posterior.v_missed, 0)
            noise[:, step] = v_noise * link.posterior.noise_at(Rows.to_predict(link.X))
            loadings[:, step, step] = 1
            noise_loadings[:, step, step] = np.sqrt(noise[:, step])
            for earlier in range(step):
                columns = added_columns(n_features, earlier)
                on_mean = self._slope(link, columns.mean, variance[:, earlier])
                on_residual = self._slope(link, columns.residual, noise[:, earlier])
                # Where the earlier variable was read, an error in its mean is also one in its
                # residual, of the opposite sign. Elsewhere its residual is unknown, and is noise.
                is_read = self._links[earlier].is_read
                on_error = on_mean - on_residual * is_read
                on_noise = on_residual * ~is_read
                loadings[:, step] += on_error[:, None] * loadings[:, earlier]
                noise[:, step] += on_noise**2 * noise[:, earlier]
                noise_loadings[:, step] += on_noise[:, None] * noise_loadings[:, earlier]
            variance[:, step] = np.sum(loadings[:, step] ** 2 * own_variance, axis=1)
            noise_loadings[:, step] = _with_variance(noise_loadings[:, step], noise[:, step])
        return _Errors(variance, noise, loadings, noise_loadings)

    def _slope(self, link: Link, column: int, variance: Array) -> Array:
        """The prediction's slope in a covariate, by a central difference of ± its deviation.

        It is not simply a coefficient, since a learner or the range of δ may read the covariate.
        """
        step = np.sqrt(variance)
        shift = np.zeros(link.X.shape)
        shift[:, column] = step
        above = kriged(link.posterior, link.X + shift, self.workers).mean[:, 0]
        below = kriged(link.posterior, link.X - shift, self.workers).mean[:, 0]
        return np.asarray((above - below) / np.where(step > 0, 2 * step, 1))

    def _normal(self, mean: Array, variance: Array) -> StudentT:
        return StudentT(self._like_y(mean), self._like_y(np.sqrt(variance)))

    def _like_y(self, values: Array) -> Array:
        """Values with a second axis in the order of the chain, in the order and the shape of y."""
        return values[:, self._steps].reshape(len(values), *self.field_shape, *values.shape[2:])


def _with_variance(loadings: Array, variance: Array) -> Array:
    """Each row of loadings, scaled so that its squares add up to the variance."""
    norm = np.linalg.norm(loadings, axis=1)
    return np.asarray(loadings * (np.sqrt(variance) / np.where(norm > 0, norm, 1))[:, None])
