"""The *working model*: the normal model that approximates a family about one value of f.

To second order in f, a reading's log-likelihood is that of a normal *working value* f + score /
weight, whose variance is 1 / weight.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._data.design import Design
from .._data.observations import Observations
from .._data.rows import Rows
from .._data.sites import Contrasts, Sites
from .._data.sources import Combine, Result, SitesWithRows
from .._data.supports import Nodes
from .._linalg.products import quadratic_forms
from .._model.fine_scale.fine_scale import Summariser
from .._model.model import Model
from .._solver.solution import Solution
from .._solver.statistics import Moments, Statistics, from_sparse
from .._utils.typing import Array, Sparse
from .._utils.workers import fold

_KEPT_ROWS = 2**18  # up to so many are held in this process, with S, between passes


class Readings(NamedTuple):
    """A chunk of rows, not merged by site. Their f is ``baseline + regressors β + S η + δ``."""

    nodes: Nodes
    regressors: Array
    baseline: Array  # the prior's mean, with an area's offset
    empirical: Array  # the empirical link of y
    y: Array
    exposure: Array
    weight: Array
    sites: Array  # the number of each row's site, if the model has a δ

    @classmethod
    def of(cls, design: Design, keys: Array | None, rows: Rows) -> "Readings":
        """The rows in the design's working units. ``keys`` are those of all the sites."""
        columns, regressors = design.columns, design.regressors(rows)
        return cls(
            columns.nodes(rows),
            regressors,
            regressors @ design.least_squares[:, 0] + design.offset(rows),
            design.y(rows)[:, 0],
            rows.y[:, 0],
            columns.exposures(rows),
            rows.weight,
            np.zeros(0, int) if keys is None else keys.searchsorted(columns.keys(rows)),
        )


class ReadingSource:
    """Passes over the rows, in the order of their sites."""

    def __init__(self, observations: Observations, numbers_sites: bool) -> None:
        assert isinstance(observations.source, SitesWithRows)
        self.observations, self._source = observations, observations.source
        self._keys = self.sites.keys if numbers_sites else None
        self._with_basis: tuple[Basis, list[list[Sparse]]] | None = None

    @cached_property
    def sites(self) -> Sites:
        return self.observations.gathered()

    @cached_property
    def _kept(self) -> list[Readings] | None:
        if self._source.reduce_rows(len, operator.add) > _KEPT_ROWS:
            return None
        return list(self._streamed(lambda readings: [readings], operator.add))

    def reduce(self, function: Callable[[Readings], Result], combine: Combine[Result]) -> Result:
        """Apply a function to each chunk, and combine the results."""
        if self._kept is None:
            return self._streamed(function, combine)
        return fold(self.observations.workers.map(function, self._kept, "pass"), combine)

    def reduce_with_basis(
        self,
        basis: Basis,
        function: Callable[[Readings, list[Sparse]], Result],
        combine: Combine[Result],
    ) -> Result:
        """As ``reduce``, but the function also gets S and ∂S/∂log b."""
        if self._kept is None:
            return self._streamed(partial(_with_basis, basis, function), combine)
        if self._with_basis is None or not self._with_basis[0].is_same(basis):
            matrices = partial(_with_basis, basis, lambda _, matrices: [matrices])
            self._with_basis = basis, self.reduce(matrices, operator.add)
        chunks = list(zip(self._kept, self._with_basis[1], strict=True))
        parts = self.observations.workers.map(lambda chunk: function(*chunk), chunks, "pass")
        return fold(parts, combine)

    def _streamed(self, function: Callable[[Readings], Result], combine: Combine[Result]) -> Result:
        on_rows = partial(_on_readings, self.observations.design, self._keys, function)
        return self._source.reduce_rows(on_rows, combine)


def _on_readings(
    design: Design, keys: Array | None, function: Callable[[Readings], Result], rows: Rows
) -> Result:
    return function(Readings.of(design, keys, rows))


def _with_basis(
    basis: Basis, function: Callable[[Readings, list[Sparse]], Result], readings: Readings
) -> Result:
    return function(readings, readings.nodes.matrices(basis, with_slopes=True))


class Mean(NamedTuple):
    """One value of β, η and δ, and so of the linear predictor f."""

    beta: Array
    eta: Array
    delta: Array = np.zeros(0)  # at each site, if the model has a δ

    def dot(self, other: "Mean") -> float:
        return float(sum(map(np.dot, self, other)))

    def at(self, readings: Readings, S: Sparse) -> Array:
        """The value of f at some rows."""
        f = readings.baseline + readings.regressors @ self.beta + S @ self.eta
        return np.asarray(f + self.delta[readings.sites] if len(self.delta) else f)


class Variance(NamedTuple):
    """The posterior variance of f, in a form that can be sent to a worker.

    The first two parts have a row for each site if the model has a δ, and otherwise for each knot.
    """

    given_beta: Any  # the variance at each site, or the covariance of η
    coupling: Array  # minus the derivative in β of the conditional mean
    beta_root: Array

    def at(self, readings: Readings, S: Sparse) -> Array:
        """The variance of f at some rows."""
        if len(sites := readings.sites):
            own, coupling = self.given_beta[sites], self.coupling[sites]
        else:
            own, coupling = quadratic_forms(S, self.given_beta).clip(min=0), S @ self.coupling
        loadings = (readings.regressors - coupling) @ self.beta_root
        return np.asarray(own + np.sum(loadings**2, axis=1))

    def towards(self, other: "Variance", share: float) -> "Variance":
        """(1 − share) self + share other, part by part."""
        return Variance(*((1 - share) * a + share * b for a, b in zip(self, other, strict=True)))


class WorkingValues(NamedTuple):
    """A chunk's working values, their weights, and any sums over its rows."""

    Z: Array  # the regressors, and then the values less the baseline
    weight: Array
    sums: Array


Evaluate: TypeAlias = Callable[[Readings, Sparse], WorkingValues]


class Expansion(NamedTuple):
    """The sufficient statistics of the working model, over all the rows."""

    observations: Observations
    statistics: Statistics
    sums: Array
    summariser: Summariser | None = None  # of δ, if the model has one


class WorkingRows:
    """The working model without a δ, in which the rows are independent given β and η."""

    def __init__(self, readings: ReadingSource, model: Model, last: Summariser | None) -> None:
        self.readings, self.model, self.last = readings, model, last

    def expand(self, values: Evaluate, with_slopes: bool) -> Expansion:
        """The working model's statistics, from one pass over the rows."""
        on_chunk = partial(_moments, values, with_slopes)
        moments, sums = self.readings.reduce_with_basis(self.model.basis, on_chunk, _add_each)
        return Expansion(self.readings.observations, Statistics(moments, 0.0), sums)

    def listed(self, values: Evaluate) -> tuple[Array, ...]:
        """Every row's site number, Z and weight, and then the total of the sums."""
        on_chunk = partial(_listed, values)
        chunks = self.readings.reduce_with_basis(self.model.basis, on_chunk, operator.add)
        *by_row, sums = zip(*chunks, strict=True)
        return *map(np.concatenate, by_row), np.sum(sums, axis=0)

    def mean(self, expansion: Expansion, solution: Solution) -> tuple[Mean, Array]:
        """The working model's posterior mean, and Cov(δ)⁻¹ times that of δ."""
        return Mean(solution.beta[:, 0], solution.eta[:, 0]), np.zeros(0)

    def variance(self, expansion: Expansion, solution: Solution) -> Variance:
        """The working model's posterior variance of f."""
        coupling = solution.smoothed[:, : len(solution.beta)]
        variance = Variance(solution.linked_inverse(), coupling, solution.beta_root)
        solution.factor.forget_inverse()
        return variance


class WorkingSites(WorkingRows):
    """The working model with a δ, whose values are merged by site and summarised as readings."""

    def expand(self, values: Evaluate, with_slopes: bool) -> Expansion:
        site, Z, weight, sums = self.listed(values)
        merging = sparse.csr_array((weight, (site, np.arange(len(site)))))
        total = merging.sum(axis=1)
        table = merging @ Z / total[:, None]
        contrasts = Contrasts((Z - table[site]).T * weight @ (Z - table[site]))
        sites = replace(self.readings.sites, table=table, weight=total)
        data = self.readings.observations.with_sites(sites, contrasts)
        self.last = self.model.summariser(data, self.last, with_slopes)
        statistics = self.last(self.model.errors)
        # Only what δ adds to the determinant belongs to the bound.
        added = statistics.log_determinant + np.log(total).sum()
        return Expansion(data, replace(statistics, log_determinant=added), sums, self.last)

    def mean(self, expansion: Expansion, solution: Solution) -> tuple[Mean, Array]:
        assert expansion.summariser is not None
        sites = expansion.observations.gathered()
        A = expansion.summariser.whitening(self.model.errors)
        residual = (sites.table @ solution.residual - self._S @ solution.eta)[:, 0]
        whitened = A.T @ (A @ residual)
        delta = residual - whitened / sites.weight
        return Mean(solution.beta[:, 0], solution.eta[:, 0], delta), whitened

    def variance(self, expansion: Expansion, solution: Solution) -> Variance:
        assert expansion.summariser is not None
        p, sites = len(solution.beta), expansion.observations.gathered()
        A = expansion.summariser.whitening(self.model.errors, is_ordered=False)
        # W / weight, which maps the residuals δ + ε to the conditional mean of ε.
        to_noise = sparse.diags_array(A.diagonal() / sites.weight) @ A
        on_eta, X = to_noise @ self._S, sites.table[:, :p]
        own = (1 - to_noise.diagonal()).clip(min=0) / sites.weight
        own += solution.factor.quadratic_forms(on_eta)
        coupling = X - to_noise @ X + on_eta @ solution.smoothed[:, :p]
        return Variance(own, coupling, solution.beta_root)

    @cached_property
    def _S(self) -> Sparse:
        return self.readings.sites.nodes.matrices(self.model.basis)[0]


def _moments(
    values: Evaluate, with_slopes: bool, readings: Readings, matrices: list[Sparse]
) -> tuple[Moments, Array]:
    Z, weight, sums = values(readings, matrices[0])
    return from_sparse(Z, matrices[: 1 + with_slopes], weight), sums


def _add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def _listed(values: Evaluate, readings: Readings, matrices: list[Sparse]) -> list[Any]:
    return [(readings.sites, *values(readings, matrices[0]))]
