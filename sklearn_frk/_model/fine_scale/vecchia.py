"""The sufficient statistics and the derivatives for a correlated δ, in Vecchia's approximation.

W = A'A, where a row of A gives a site's standardised residual given its neighbours. So the
statistics are those of a white δ, on the rows of AS and AZ. ``VecchiaAccumulator`` computes them
chunk by chunk, and ``CorrelatedAccumulator`` is its form for sites that are all in this process.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..._basis.bisquare import Basis
from ..._data.design import Design
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._data.sources import Combine, Result
from ..._linalg import rows_from
from ..._linalg.matrices import renumbered
from ..._linalg.products import chosen_inner_products, combine_rows, product_on_pattern
from ..._solver.derivatives import ErrorScore
from ..._solver.solution import Solution
from ..._solver.statistics import Statistics, contrast_moments, weighted_moments
from ..._utils.typing import Array, Sparse
from ..._utils.workers import fold, paired_slices
from .delta import ERROR_VARIANCES, ErrorCovariance, OnWhitened, Whitened
from .matern_correlation import Averages
from .ordering import NeighbourRule, Ordering

CHUNK_SITES = 2**14
_KEPT_SITES = 2**17  # up to so many, the basis is kept between passes


class Chunk(NamedTuple):
    """A run of sites, with the neighbours that they are conditioned on."""

    run: slice
    members: Array  # the sites of the run and their neighbours
    neighbours: Array  # as positions among the members

    @classmethod
    def of(cls, run: slice, neighbours: Array) -> "Chunk":
        """The chunk of a run whose neighbours are given as positions among all the sites."""
        return cls(run, *renumbered(neighbours))

    def matrix(self, coefficients: Array) -> Sparse:
        """The sparse rows, over the members, that have these coefficients on the neighbours."""
        return rows_from(self.neighbours, coefficients, len(self.members))


# A function of a chunk, its members, and S and perhaps Ṡ at them.
OnChunk: TypeAlias = Callable[[Chunk, Sites, list[Sparse]], Result]


def in_chunks(neighbours: Array) -> list[Chunk]:
    """Cut some sites into chunks, given a row of neighbours for each."""
    return [Chunk.of(run, neighbours[run]) for run in paired_slices(len(neighbours), CHUNK_SITES)]


class OrderedSites(NamedTuple):
    """All the sites in this process, with their neighbours."""

    sites: Sites
    ordering: Ordering
    chunks: list[Chunk]
    rule: NeighbourRule

    @classmethod
    def of(cls, observations: Observations, rule: NeighbourRule) -> "OrderedSites":
        sites = observations.gathered()
        ordering = rule.ordering(rule.ranking(observations.design, sites), observations.workers)
        return cls(sites, ordering, in_chunks(ordering.neighbours), rule)


class VecchiaAccumulator(ABC):
    """The statistics of one basis, for a correlated δ. Each new Cov(δ + ε) needs a pass."""

    def __init__(
        self, observations: Observations, rule: NeighbourRule, basis: Basis, with_slopes: bool
    ) -> None:
        self.observations = observations
        self.rule = rule
        self.basis = basis
        self.with_slopes = with_slopes
        self._latest: tuple[ErrorCovariance, Statistics] | None = None

    def __call__(self, errors: ErrorCovariance) -> Statistics:
        latest = self._latest  # read once, since another thread may replace it
        if latest is not None:
            latest_errors, latest_statistics = latest
            if latest_errors == errors:
                return latest_statistics
        data = self.observations
        statistics = self._of_sites(errors)
        statistics = statistics.with_contrasts(data.totals.contrasts, errors.noise, self.basis)
        self._latest = (errors, statistics)
        return statistics

    def _of_sites(self, errors: ErrorCovariance) -> Statistics:
        function = partial(_statistics, self.observations.design, errors)
        statistics: Statistics = self.reduce(function, operator.add)
        return statistics

    def reduce_whitened(
        self, errors: ErrorCovariance, function: OnWhitened[Result], combine: Combine[Result]
    ) -> Result:
        design = self.observations.design
        radius = self.rule.radius
        return self.reduce(partial(_on_whitened, design, errors, radius, function), combine)

    @abstractmethod
    def reduce(self, function: OnChunk[Result], combine: Combine[Result]) -> Result:
        """Apply a function to each chunk, and combine the results."""


class CorrelatedAccumulator(VecchiaAccumulator):
    """The accumulator of sites that are all in this process, which also has δ's derivatives."""

    def __init__(
        self,
        observations: Observations,
        ordered: OrderedSites,
        basis: Basis,
        with_slopes: bool,
        kept: dict[int, list[Sparse]],
    ) -> None:
        super().__init__(observations, ordered.rule, basis, with_slopes)
        self.ordered = ordered
        self.kept = kept  # S and perhaps Ṡ, by the first site of each chunk

    def score(self, solution: Solution, errors: ErrorCovariance) -> ErrorScore:
        gradient, A, responses = self._gradient_and_responses(solution, errors)
        count, n_parameters, n_fields = responses.shape
        information = np.tensordot(responses, responses, ([0, 2], [0, 2])) / (2 * n_fields)

        def products(chunk: Chunk, sites: Sites, matrices: list[Sparse]) -> Array:
            weighted = chunk.matrix(A[chunk.run]).T @ responses.reshape(count, -1)[chunk.run]  # Wu
            return np.vstack([part.T @ weighted for part in (sites.table, *matrices)])

        stacked = fold(self.map(products), operator.add).reshape(-1, n_parameters, n_fields)
        zu, su, du = np.split(stacked, np.cumsum([len(solution.residual), len(solution.eta)]))

        contrasts = self.observations.totals.contrasts
        if contrasts.count:
            moments = contrast_moments(contrasts, self.basis)
            squares = solution.expected_squares(moments, solution.left, solution.right)
            gradient[1] += (squares / errors.noise - contrasts.count) / 2
            information[1, 1] += squares / errors.noise / 2
        assert errors.correlation is not None
        names = *ERROR_VARIANCES, *errors.correlation.parameter_names
        return ErrorScore(names, gradient, information, products=(zu, su, du if len(du) else 0.0))

    def _gradient_and_responses(
        self, solution: Solution, errors: ErrorCovariance
    ) -> tuple[Array, ...]:
        """The gradient of Σ log Aᵢᵢ − ½ E ‖Ae‖², A's coefficients, and Au = −∂Aê − A'⁻¹∂A'Aê."""
        n_fields = solution.beta.shape[1]
        inverse = solution.linked_inverse()
        design = self.observations.design
        columns = solution.left, solution.right, solution.residual
        smoothed = [solution.smoothed @ part for part in columns]

        def terms(chunk: Chunk, sites: Sites, matrices: list[Sparse]) -> tuple[Array, ...]:
            S = matrices[0]
            neighbours = chunk.neighbours
            A, slopes = conditionals(design, errors, sites, neighbours, with_slopes=True)
            left, right, residuals = (
                sites.table @ on_z - S @ on_s for on_z, on_s in zip(columns, smoothed, strict=True)
            )
            # E (Ae)ᵢ eⱼ for each neighbour j: from η's posterior covariance, and from the mean.
            (AS,) = combine_rows(neighbours, A, [S])
            whitening = chunk.matrix(A)
            expected = chosen_inner_products(product_on_pattern(AS, inverse), neighbours, S)
            for error, white in zip(left.T, (whitening @ right).T, strict=True):
                expected += error.take(neighbours) * (white / n_fields)[:, None]
            expected[:, 0] -= 1 / A[:, 0]

            changes = list(map(chunk.matrix, slopes))
            whitened = whitening @ residuals
            forward = np.stack([change @ residuals for change in changes], axis=1)
            backward = np.hstack([change.T @ whitened for change in changes])
            return -np.tensordot(slopes, expected, 2), A, forward, backward

        gradients, A, forward, backward = zip(*self.map(terms), strict=True)
        coefficients = np.concatenate(A)
        total = np.zeros((len(coefficients), backward[0].shape[1]))
        for chunk, part in zip(self.ordered.chunks, backward, strict=True):
            total[chunk.members] += part
        solved = self.ordered.ordering.solve(coefficients, total, transposed=True)
        responses = -np.concatenate(forward) - solved.reshape(len(solved), -1, n_fields)
        return np.sum(gradients, axis=0), coefficients, responses

    def whitening(self, errors: ErrorCovariance, is_ordered: bool = True) -> Sparse:
        ordering = self.ordered.ordering
        neighbours = ordering.neighbours if is_ordered else ordering.all_neighbours
        return whitening(self.observations.design, errors, self.ordered.sites, neighbours)

    def reduce(self, function: OnChunk[Result], combine: Combine[Result]) -> Result:
        return fold(self.map(function), combine)

    def map(self, function: OnChunk[Result]) -> Iterable[Result]:
        """Apply a function to each chunk, and yield the results in order."""

        def apply(chunk: Chunk) -> Result:
            sites = self.ordered.sites[chunk.members]
            matrices = self.kept.get(chunk.run.start)
            if matrices is None:
                matrices = sites.nodes.matrices(self.basis, self.with_slopes)
            if len(self.ordered.sites) <= _KEPT_SITES:
                self.kept[chunk.run.start] = matrices
            return function(chunk, sites, matrices)

        return self.observations.workers.map(apply, self.ordered.chunks, "pass")


class ExactAccumulator(CorrelatedAccumulator):
    """The statistics of a few points by one dense factor, for a model that has been estimated."""

    def _of_sites(self, errors: ErrorCovariance) -> Statistics:
        sites = self.ordered.sites
        assert errors.correlation is not None
        root = errors.correlation.root(_packed(self.observations.design, errors, sites))
        whiten = partial(solve_triangular, root, lower=True)
        matrices = sites.nodes.matrices(self.basis, self.with_slopes)
        whitened = [sparse.csr_array(whiten(S.toarray())) if S.shape[1] else S for S in matrices]
        moments = weighted_moments(whiten(sites.table), whitened, np.ones(len(sites)))
        return Statistics(moments, 2 * float(np.log(root.diagonal()).sum()))


def _packed(design: Design, errors: ErrorCovariance, sites: Sites) -> Array:
    assert errors.correlation is not None
    points = errors.correlation.points(design, sites.points, sites.table)
    return errors.correlation.pack(points, errors.fine * sites.v_fine, errors.noise / sites.weight)


def whitening(design: Design, errors: ErrorCovariance, sites: Sites, neighbours: Array) -> Sparse:
    """The matrix A for which W = A'A, for sites that have these neighbours."""
    return rows_from(neighbours, conditionals(design, errors, sites, neighbours)[0], len(sites))


def conditionals(
    design: Design,
    errors: ErrorCovariance,
    sites: Sites,
    neighbours: Array,
    with_slopes: bool = False,
) -> tuple[Array, Array]:
    """The coefficients of A on each site's neighbours, and their derivatives if asked for."""
    correlation = errors.correlation
    assert correlation is not None
    delta = correlation if sites.supports is None else Averages.of(correlation, sites.nodes)
    return delta.conditionals(_packed(design, errors, sites), neighbours, with_slopes)


def _statistics(
    design: Design, errors: ErrorCovariance, chunk: Chunk, sites: Sites, matrices: list[Sparse]
) -> Statistics:
    A, _ = conditionals(design, errors, sites, chunk.neighbours)
    whitened = combine_rows(chunk.neighbours, A, matrices)
    moments = weighted_moments(chunk.matrix(A) @ sites.table, whitened, np.ones(len(A)))
    return Statistics(moments, -2 * float(np.log(A[:, 0]).sum()))


def _on_whitened(
    design: Design,
    errors: ErrorCovariance,
    radius: float,
    function: OnWhitened[Result],
    chunk: Chunk,
    sites: Sites,
    matrices: list[Sparse],
) -> Result:
    A, _ = conditionals(design, errors, sites, chunk.neighbours)
    (S,) = combine_rows(chunk.neighbours, A, matrices[:1])
    own = sites[chunk.neighbours[:, 0]]
    nearest = sites.points[chunk.neighbours[:, 1]]
    lags = np.linalg.norm(own.points - nearest, axis=1)
    lags[lags == 0] = radius  # it has no neighbour
    return function(Whitened(own, chunk.matrix(A) @ sites.table, S, lags))
