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
from .._data.columns import Columns
from .._data.design import Design
from .._data.observations import Observations
from .._data.rows import Rows, row_identities
from .._data.sites import Contrasts, Sites
from .._data.sources import Combine, Result, SitesWithRows
from .._data.supports import Nodes
from .._linalg.matrices import added_to_last_columns, scale_rows
from .._linalg.products import quadratic_forms
from .._model.fine_scale.delta import Accumulator
from .._model.model import Model
from .._observation.observation_models import Generalized
from .._solver.solution import Solution
from .._solver.statistics import Moments, Statistics, weighted_moments
from .._utils.typing import Array, Sparse
from .._utils.workers import fold

_KEPT_ROWS = 2**18  # up to so many are held in this process, with S, between passes


class Cells(NamedTuple):
    """Sets of rows that have the same site, and the same values in the columns of any row terms."""

    keys: Array
    sites: Array  # the number of each one's site
    row_basis: Sparse


class Keys(NamedTuple):
    """The sorted keys of all the sites, and of all the cells if a site may have several."""

    of_sites: Array
    of_cells: Array | None = None

    def numbers(self, columns: Columns, rows: Rows) -> tuple[Array, Array]:
        """The number of each row's site, and that of its cell."""
        sites = self.of_sites.searchsorted(columns.keys(rows))
        if self.of_cells is None:
            return sites, sites
        return sites, self.of_cells.searchsorted(_cell_keys(columns, sites, rows))


def _cell_keys(columns: Columns, sites: Array, rows: Rows) -> Array:
    """A hash of each row's site and of its values in the columns that have effects."""
    return row_identities(np.column_stack([sites, rows.X[:, columns.with_effects]]))


def _cells_of(columns: Columns, site_keys: Array, rows: Rows) -> list[Cells]:
    sites = site_keys.searchsorted(columns.keys(rows))
    return [Cells(_cell_keys(columns, sites, rows), sites, columns.row_basis(rows))]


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
    cells: Array  # and likewise of its cell

    @classmethod
    def of(cls, design: Design, keys: Keys | None, rows: Rows) -> "Readings":
        """The rows in the design's working units."""
        columns = design.columns
        regressors = design.regressors(rows)
        assert isinstance(design.observation, Generalized)
        if keys is None:
            sites = np.zeros(0, int)
            cells = np.zeros(0, int)
        else:
            sites, cells = keys.numbers(columns, rows)
        return cls(
            columns.nodes(rows),
            regressors,
            regressors @ design.least_squares[:, 0] + design.offset(rows),
            design.y(rows)[:, 0],
            rows.y[:, 0],
            columns.exposures(rows),
            rows.weight / design.observation.weight_unit,
            sites,
            cells,
        )


class ReadingSource:
    """Passes over the rows, in the order of their sites."""

    def __init__(self, observations: Observations, numbers_sites: bool) -> None:
        assert isinstance(observations.source, SitesWithRows)
        self.observations = observations
        self._source = observations.source
        self._keys: Keys | None = None
        if numbers_sites:
            self._keys = Keys(self.sites.keys, None if self.cells is None else self.cells.keys)
        self._kept_basis: Basis | None = None
        self._kept_matrices: list[list[Sparse]] = []  # S and its slope, for each kept chunk

    @cached_property
    def sites(self) -> Sites:
        return self.observations.gathered()

    @cached_property
    def cells(self) -> Cells | None:
        """The cells, or None if they are just the sites."""
        columns = self.observations.design.columns
        if not columns.row_terms:
            return None
        parts = self._source.reduce_rows(partial(_cells_of, columns, self.sites.keys), operator.add)
        keys, sites, row_basis = zip(*parts, strict=True)
        distinct, first = np.unique(np.concatenate(keys), return_index=True)
        if len(distinct) == len(self.sites):
            return None
        return Cells(distinct, np.concatenate(sites)[first], sparse.vstack(row_basis, "csr")[first])

    @cached_property
    def _kept(self) -> list[Readings] | None:
        """All the chunks, or None if there are too many rows to hold."""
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
        if self._kept_basis is None or not self._kept_basis.is_same(basis):
            matrices = partial(_with_basis, basis, lambda _, matrices: [matrices])
            self._kept_matrices = self.reduce(matrices, operator.add)
            self._kept_basis = basis
        chunks = list(zip(self._kept, self._kept_matrices, strict=True))
        parts = self.observations.workers.map(lambda chunk: function(*chunk), chunks, "pass")
        return fold(parts, combine)

    def _streamed(self, function: Callable[[Readings], Result], combine: Combine[Result]) -> Result:
        on_rows = partial(_on_readings, self.observations.design, self._keys, function)
        return self._source.reduce_rows(on_rows, combine)


def _on_readings(
    design: Design, keys: Keys | None, function: Callable[[Readings], Result], rows: Rows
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

    The first two parts have a row for each cell if the model has a δ, and otherwise for each knot.
    """

    given_beta: Any  # the variance in each cell, or the covariance of η
    coupling: Array  # minus the derivative in β of the conditional mean
    beta_root: Array

    def at(self, readings: Readings, S: Sparse) -> Array:
        """The variance of f at some rows."""
        cells = readings.cells
        if len(cells):
            own = self.given_beta[cells]
            coupling = self.coupling[cells]
        else:
            own = quadratic_forms(S, self.given_beta).clip(min=0)
            coupling = S @ self.coupling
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
    accumulator: Accumulator | None = None  # of δ, if the model has one


class WorkingRows:
    """The working model without a δ, in which the rows are independent given β and η."""

    def __init__(self, readings: ReadingSource, model: Model, last: Accumulator | None) -> None:
        self.readings = readings
        self.model = model
        self._last_accumulator = last

    def expand(self, values: Evaluate, with_slopes: bool) -> Expansion:
        """The working model's statistics, from one pass over the rows."""
        on_chunk = partial(_moments, values, with_slopes)
        moments, sums = self.readings.reduce_with_basis(self.model.basis, on_chunk, _add_each)
        return Expansion(self.readings.observations, Statistics(moments, 0.0), sums)

    def by_row(self, values: Evaluate) -> tuple[Array, Array, Array, Array]:
        """Every row's cell number, Z and weight, and then the total of the sums."""
        on_chunk = partial(_chunk_by_row, values)
        chunks = self.readings.reduce_with_basis(self.model.basis, on_chunk, operator.add)
        cells, Z, weight, sums = zip(*chunks, strict=True)
        return (
            np.concatenate(cells),
            np.concatenate(Z),
            np.concatenate(weight),
            np.sum(sums, axis=0),
        )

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
        cell, Z, weight, sums = self.by_row(values)
        cells = self.readings.cells
        site = cell if cells is None else cells.sites[cell]
        merging = sparse.csr_array((weight, (site, np.arange(len(site)))))
        total = merging.sum(axis=1)
        table = merging @ Z / total[:, None]
        sites = replace(self.readings.sites, table=table, weight=total)
        deviations = None
        if cells is not None:  # the sites' means of the row terms' columns follow the weights
            row_basis = cells.row_basis[cell]
            means = scale_rows(merging @ row_basis, 1 / total)
            sites = replace(sites, row_basis=means)
            deviations = row_basis - means[site]
        contrasts = Contrasts.of(Z - table[site], deviations, weight)
        data = self.readings.observations.with_sites(sites, contrasts)
        self._last_accumulator = self.model.accumulator(data, self._last_accumulator, with_slopes)
        statistics = self._last_accumulator(self.model.errors)
        # Only what δ adds to the determinant belongs to the bound.
        added = statistics.log_determinant + np.log(total).sum()
        return Expansion(
            data, replace(statistics, log_determinant=added), sums, self._last_accumulator
        )

    def mean(self, expansion: Expansion, solution: Solution) -> tuple[Mean, Array]:
        assert expansion.accumulator is not None
        sites = expansion.observations.gathered()
        A = expansion.accumulator.whitening(self.model.errors)
        residual = (sites.table @ solution.residual - self._S(sites) @ solution.eta)[:, 0]
        whitened = A.T @ (A @ residual)
        delta = residual - whitened / sites.weight
        return Mean(solution.beta[:, 0], solution.eta[:, 0], delta), whitened

    def variance(self, expansion: Expansion, solution: Solution) -> Variance:
        assert expansion.accumulator is not None
        p = len(solution.beta)
        sites = expansion.observations.gathered()
        A = expansion.accumulator.whitening(self.model.errors, is_ordered=False)
        # W / weight, which maps the residuals δ + ε to the conditional mean of ε.
        to_noise = sparse.diags_array(A.diagonal() / sites.weight) @ A
        on_eta = to_noise @ self._S(sites)
        X = sites.table[:, :p]
        own = (1 - to_noise.diagonal()).clip(min=0) / sites.weight
        X = X - to_noise @ X
        cells = self.readings.cells
        if cells is not None:
            assert sites.row_basis is not None
            deviations = cells.row_basis - sites.row_basis[cells.sites]
            own = own[cells.sites]
            X = X[cells.sites]
            on_eta = added_to_last_columns(on_eta[cells.sites], deviations)
        own += solution.factor.quadratic_forms(on_eta)
        coupling = X + on_eta @ solution.smoothed[:, :p]
        return Variance(own, coupling, solution.beta_root)

    def _S(self, sites: Sites) -> Sparse:
        """S at the sites. It changes with the working weights only if a site has several cells."""
        if self.readings.cells is None:
            return self._unchanging_S
        return sites.nodes.matrices(self.model.basis)[0]

    @cached_property
    def _unchanging_S(self) -> Sparse:
        return self.readings.sites.nodes.matrices(self.model.basis)[0]


def _moments(
    values: Evaluate, with_slopes: bool, readings: Readings, matrices: list[Sparse]
) -> tuple[Moments, Array]:
    Z, weight, sums = values(readings, matrices[0])
    return weighted_moments(Z, matrices if with_slopes else matrices[:1], weight), sums


def _add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def _chunk_by_row(values: Evaluate, readings: Readings, matrices: list[Sparse]) -> list[Any]:
    return [(readings.cells, *values(readings, matrices[0]))]
