"""The normal model that stands in for another likelihood, about one value of the latent field.

To second order, a reading says as much of the field f as a normal *working value*
f + score / weight does, whose variance is 1 / weight.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..._data.observations import Observations
from ..._data.sites import Contrasts, Sites
from ..._linalg import scale_rows
from ..._linalg.products import quadratic_forms
from ..._solver.moments import Moments, from_sparse
from ..._solver.solution import Solution
from ..._solver.statistics import Statistics
from ..._utils.typing import Array, Sparse
from ..fine_scale.fine_scale import Summariser
from .readings import Readings, ReadingSource

if TYPE_CHECKING:
    from ..model import Model

Variance: TypeAlias = Callable[[Readings, Sparse], Array]


class Latent(NamedTuple):
    """One value of the latent field."""

    beta: Array
    eta: Array
    delta: Array = np.zeros(0)  # at each site, if the model has a δ
    whitened: Array = np.zeros(0)  # the inverse of δ's covariance, times δ

    def at(self, readings: Readings, S: Sparse) -> Array:
        """Give the field at some rows."""
        f = readings.baseline + readings.regressors @ self.beta + S @ self.eta
        return np.asarray(f + self.delta[readings.sites] if len(self.delta) else f)


class Values(NamedTuple):
    """A chunk's working values, their weights, and any sums over its rows."""

    Z: Array  # the regressors, and then columns of values less the baseline
    weight: Array
    sums: Array


class Expansion(NamedTuple):
    """The working model over all the rows."""

    observations: Observations
    statistics: Statistics
    sums: Array
    summariser: Summariser | None = None  # of δ, if the model has one


class WorkingRows:
    """Without a δ the rows are independent given β and η, so each chunk gives its own moments."""

    def __init__(self, readings: ReadingSource, model: "Model", last: Summariser | None) -> None:
        self.readings, self.model, self.last = readings, model, last

    def expand(self, values: Callable[[Readings, Sparse], Values], with_slopes: bool) -> Expansion:
        """Make one pass over the rows."""
        on_chunk = partial(_moments, values, with_slopes)
        moments, sums = self.readings.reduce_with_basis(self.model.basis, on_chunk, _add_each)
        return Expansion(self.readings.observations, Statistics(moments, 0.0), sums)

    def latent(self, expansion: Expansion, solution: Solution) -> Latent:
        """Give the working model's estimate of the field."""
        return Latent(solution.beta[:, 0], solution.eta[:, 0])

    def variance(self, expansion: Expansion, solution: Solution) -> Variance:
        """Give the posterior variance of the field, as a function that can travel to a worker."""
        coupling = solution.smoothed[:, : len(solution.beta)]
        return partial(_variance, solution.linked_inverse(), coupling, solution.beta_root)


class WorkingSites(WorkingRows):
    """With a δ, the working values are merged by site, and handed to δ as readings would be."""

    def expand(self, values: Callable[[Readings, Sparse], Values], with_slopes: bool) -> Expansion:
        """Make one pass over the rows, and then δ's own over the sites."""
        on_chunk, data = partial(_listed, values), self.readings.observations
        chunks = self.readings.reduce_with_basis(self.model.basis, on_chunk, operator.add)
        *by_row, sums = zip(*chunks, strict=True)
        site, Z, weight = map(np.concatenate, by_row)
        merging = sparse.csr_array((weight, (site, np.arange(len(site)))))
        total = merging.sum(axis=1)
        table = merging @ Z / total[:, None]
        contrasts = Contrasts((Z - table[site]).T * weight @ (Z - table[site]))
        data = data.with_sites(replace(data.gathered(), table=table, weight=total), contrasts)
        self.last = self.model.summariser(data, self.last)
        statistics = self.last(self.model.nugget)
        # Only what δ adds to the determinant belongs to Laplace's approximation.
        added = statistics.log_determinant + np.log(total).sum()
        return Expansion(
            data, replace(statistics, log_determinant=added), np.sum(sums, axis=0), self.last
        )

    def latent(self, expansion: Expansion, solution: Solution) -> Latent:
        """Give δ what the working values' own errors leave of their residuals."""
        sites, S, W = self._matrices(expansion)
        residual = (sites.table @ solution.residual - S @ solution.eta)[:, 0]
        delta = residual - W @ residual / sites.weight
        return Latent(solution.beta[:, 0], solution.eta[:, 0], delta, W @ residual)

    def variance(self, expansion: Expansion, solution: Solution) -> Variance:
        """Give the posterior variance of the field, of which δ makes up for errors in β and η."""
        (sites, S, W), p = self._matrices(expansion), len(solution.beta)
        kept = scale_rows(W, 1 / sites.weight)
        on_eta, X = kept @ S, sites.table[:, :p]
        on_beta = kept @ X - X - on_eta @ solution.smoothed[:, :p]
        own = np.clip(
            (1 - kept.diagonal()) / sites.weight, 0, self.model.nugget.fine * sites.v_fine
        )
        own += solution.factor.quadratic_forms(on_eta)

        def variance(readings: Readings, _: Sparse) -> Array:
            loadings = (readings.regressors + on_beta[readings.sites]) @ solution.beta_root
            return np.asarray(own[readings.sites] + np.sum(loadings**2, axis=1))

        return variance

    def _matrices(self, expansion: Expansion) -> tuple[Sites, Sparse, Sparse]:
        assert expansion.summariser is not None
        sites, A = (
            expansion.observations.gathered(),
            expansion.summariser.whitening(self.model.nugget),
        )
        return sites, sites.nodes.matrices(self.model.basis)[0], (A.T @ A).tocsr()


def _moments(
    values: Callable[[Readings, Sparse], Values],
    with_slopes: bool,
    readings: Readings,
    matrices: list[Sparse],
) -> tuple[Moments, Array]:
    Z, weight, sums = values(readings, matrices[0])
    return from_sparse(Z, matrices[: 1 + with_slopes], weight), sums


def _add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def _listed(
    values: Callable[[Readings, Sparse], Values], readings: Readings, matrices: list[Sparse]
) -> list[tuple[Array, ...]]:
    return [(readings.sites, *values(readings, matrices[0]))]


def _variance(
    inverse: Sparse, coupling: Array, beta_root: Array, readings: Readings, S: Sparse
) -> Array:
    loadings = (readings.regressors - S @ coupling) @ beta_root
    return np.asarray(quadratic_forms(S, inverse) + np.sum(loadings**2, axis=1))
