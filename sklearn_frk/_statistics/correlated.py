"""Sufficient statistics for a correlated δ.

W = A'A, where a row of A contrasts a site with its neighbours. So the statistics are those of a
white δ, on the rows of AS and AZ.
"""

import operator
from collections.abc import Callable, Iterable
from copy import copy
from typing import NamedTuple

import numpy as np

from .._basis.bisquare import Basis
from .._data.observations import Observations
from .._data.sites import Sites
from .._data.sources import Combine, Result
from .._fine_scale.averages import Averages
from .._fine_scale.correlation import Correlation
from .._fine_scale.ordering import Ordering
from .._linalg import rows_from
from .._linalg.products import combine_rows
from .._utils.typing import Array, Sparse
from .._utils.workers import fold, slices
from .moments import from_sparse
from .sufficient import Nugget, Statistics, Whitened

CHUNK_SITES = 2**14
_KEPT_SITES = 2**17  # up to so many, the basis is kept between passes


class Chunk(NamedTuple):
    """A run of sites, with the neighbours that they are conditioned on."""

    run: slice
    members: Array  # the sites of the run and their neighbours
    neighbours: Array  # as positions among the members

    @classmethod
    def of(cls, run: slice, neighbours: Array) -> "Chunk":
        """From neighbours that are given as positions among all the sites."""
        members, local = np.unique(neighbours, return_inverse=True)
        return cls(run, members, local.astype(np.int32).reshape(neighbours.shape))

    def matrix(self, coefficients: Array) -> Sparse:
        """The rows that have these coefficients on the neighbours."""
        return rows_from(self.neighbours, coefficients, len(self.members))


class OrderedSites:
    """All the sites in this process, with their neighbours."""

    def __init__(
        self, observations: Observations, n_neighbours: int, radius: float, correlation: Correlation
    ) -> None:
        self.observations, self.sites = observations, observations.gathered()
        points, workers = correlation.evened(self.sites.points), observations.workers
        self.ordering = Ordering.of(points, n_neighbours, radius, workers, correlation.n_limited)
        runs = slices(len(self.sites), CHUNK_SITES)
        self.chunks = [Chunk.of(run, self.ordering.neighbours[run]) for run in runs]

    def scaled(self, observations: Observations) -> "OrderedSites":
        """For observations of the same sites with another local variance."""
        ordered = copy(self)
        ordered.observations, ordered.sites = observations, observations.gathered()
        return ordered


def conditionals(
    nugget: Nugget, sites: Sites, neighbours: Array, with_slopes: bool = False
) -> tuple[Array, Array]:
    """The coefficients of A at a nugget, and their derivatives if asked for."""
    assert nugget.correlation is not None
    variances = nugget.fine * sites.v_fine, nugget.noise / sites.weight
    places = nugget.correlation.places(sites.points, *variances)
    delta = (
        nugget.correlation
        if sites.supports is None
        else Averages.of(nugget.correlation, sites.nodes)
    )
    return delta.conditionals(places, neighbours, with_slopes)


class CorrelatedSummariser:
    """The statistics of one basis, for a correlated δ. Each new nugget needs a pass."""

    def __init__(self, ordered: OrderedSites, basis: Basis, with_slopes: bool = False) -> None:
        self.observations, self.basis, self.with_slopes = ordered.observations, basis, with_slopes
        self.ordered = ordered
        self._kept: dict[int, list[Sparse]] = {}
        self._latest: tuple[Nugget, Statistics] | None = None

    def __call__(self, nugget: Nugget) -> Statistics:
        """The statistics at a nugget."""

        def summarise(chunk: Chunk, sites: Sites, matrices: list[Sparse]) -> Statistics:
            A, _ = conditionals(nugget, sites, chunk.neighbours)
            whitened = combine_rows(chunk.neighbours, A, matrices)
            moments = from_sparse(chunk.matrix(A) @ sites.table, whitened, np.ones(len(A)))
            return Statistics(moments, -2 * float(np.log(A[:, 0]).sum()))

        latest = self._latest
        if latest is None or latest[0] is not nugget:
            total = fold(self.map(summarise), operator.add)
            contrasts = self.observations.totals.contrasts
            latest = self._latest = nugget, total.with_contrasts(contrasts, nugget.noise)
        return latest[1]

    def reduce_whitened(
        self, nugget: Nugget, function: Callable[[Whitened], Result], combine: Combine[Result]
    ) -> Result:
        """One pass over the rows of AZ and AS."""

        def whiten(chunk: Chunk, sites: Sites, matrices: list[Sparse]) -> Result:
            A, _ = conditionals(nugget, sites, chunk.neighbours)
            (S,) = combine_rows(chunk.neighbours, A, matrices[:1])
            own, nearest = sites[chunk.neighbours[:, 0]], sites.points[chunk.neighbours[:, 1]]
            lags = np.linalg.norm(own.points - nearest, axis=1)
            lags[lags == 0] = self.ordered.ordering.radius  # it has no neighbour
            return function(Whitened(own, chunk.matrix(A) @ sites.table, S, lags))

        return fold(self.map(whiten), combine)

    def map(self, function: Callable[[Chunk, Sites, list[Sparse]], Result]) -> Iterable[Result]:
        """Apply a function to each chunk, its members, and S and perhaps Ṡ at them."""

        def apply(chunk: Chunk) -> Result:
            sites, matrices = self.ordered.sites[chunk.members], self._kept.get(chunk.run.start)
            matrices = matrices or sites.nodes.matrices(self.basis, self.with_slopes)
            if len(self.ordered.sites) <= _KEPT_SITES:
                self._kept[chunk.run.start] = matrices
            return function(chunk, sites, matrices)

        return self.observations.workers.map(apply, self.ordered.chunks, "pass")
