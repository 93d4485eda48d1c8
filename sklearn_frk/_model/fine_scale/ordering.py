"""The ordering and the conditioning sets of Vecchia's approximation.

Points are ordered from coarse to fine, so that the first k cover the region evenly for every k.
Early points then have distant neighbours and late points near ones, and the conditionals see every
scale, also across survey lines.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._data.design import Design
from ..._data.sites import Sites
from ..._utils.compiled import compiled
from ..._utils.hashing import row_hashes
from ..._utils.typing import Array
from ..._utils.workers import SERIAL, Workers, paired_slices
from .matern_correlation import Correlation
from .neighbour_search import Limit, NeighbourSearch

# The search radius in prediction over that in the fit, which factors M many times.
KRIGING_RADIUS_FACTOR = 1.5
_SEARCH_ROWS = 2**15
_JITTER = 1e-3  # in widths of the finest cells
_SPACING_PROBES = 2000  # about so many points are asked for their nearest neighbour
# Odd numbers, which keep the edges of cells off the points of a regular grid.
_CELL_STRETCH = 1.0371
_CELL_OFFSET = 0.37


class Ranking(NamedTuple):
    """Points with the keys that sort them from coarse to fine."""

    points: Array
    widths: Array  # of the widest grid cell that each point represents
    sort_keys: Array  # the sort key: −log₂(width) + a uniform random number

    @classmethod
    def of(cls, points: Array) -> "Ranking":
        """Rank distinct points by falling width, and at random among those of one width."""
        random = np.random.RandomState(0)
        finest = _finest_width(points)
        # On a grid, distances tie. A fixed jitter breaks the ties, so that rounding does not.
        points = points + random.uniform(-_JITTER, _JITTER, points.shape) * finest
        levels = _levels(points / finest)
        sort_keys = random.random_sample(len(points)) - levels - np.log2(finest)
        return cls(points, finest * 2.0**levels, sort_keys)

    def take(self, index: Array) -> "Ranking":
        return Ranking(*(part[index] for part in self))


@dataclass(frozen=True)
class Ordering:
    """The graph of Vecchia's approximation."""

    order: Array
    widths: Array  # as in Ranking
    radius: float
    neighbours: Array  # each point, then its neighbours, then itself again as padding
    points: Array
    n_axes: int

    @classmethod
    def of(
        cls,
        points: Array | Ranking,
        n_neighbours: int,
        radius: float,
        workers: Workers = SERIAL,
        n_axes: int = 0,
    ) -> "Ordering":
        """Order distinct points, and find each one's nearest earlier ones within ``radius``.

        If ``n_axes`` is not 0, the radius applies only to the first ``n_axes`` coordinates.
        """
        points, widths, sort_keys = points if isinstance(points, Ranking) else Ranking.of(points)
        count = len(points)
        order = np.argsort(sort_keys).astype(np.int32)
        ranks = np.empty(count, dtype=np.int32)
        ranks[order] = np.arange(count)

        search = NeighbourSearch(points, ranks)
        width = max(min(n_neighbours, count - 1), 1)
        neighbours = np.arange(count, dtype=np.int32)[:, None].repeat(1 + width, axis=1)

        def fill(run: slice) -> None:
            found, _ = search.nearest(points[run], width, np.inf, ranks[run], Limit(radius, n_axes))
            np.copyto(neighbours[run, 1:], found, where=found >= 0)

        list(workers.map(fill, paired_slices(count, _SEARCH_ROWS), "finding neighbours"))
        return cls(order, widths, radius, neighbours, points, n_axes)

    @cached_property
    def all_neighbours(self) -> Array:
        """A table like ``neighbours``, of each point's nearest points, whether earlier or later."""
        own = self.neighbours[:, :1]
        limit = Limit(self.radius, self.n_axes)
        count = self.neighbours.shape[1]
        found, _ = NeighbourSearch(self.points).nearest(self.points, count, np.inf, limit=limit)
        return np.hstack([own, np.where(found < 0, own, found)[:, 1:]])

    def solve(self, coefficients: Array, right: Array, transposed: bool = False) -> Array:
        """Return A⁻¹ right or A'⁻¹ right, where A[i, neighbours[i, j]] = coefficients[i, j]."""
        solution = np.array(right, dtype=float, order="C")
        _substitute(self.order, self.neighbours, coefficients, transposed, solution)
        return solution


@dataclass(frozen=True, eq=False)
class NeighbourRule:
    """The rule that chooses each site's conditioning set."""

    scales: Correlation  # its ranges scale the axes for the search
    radius: float  # in space
    count: int
    is_stretched: bool = False  # whether distances follow H; a mesh needs the radius to be round

    def ranking(self, design: Design, sites: Sites) -> Ranking:
        """The sites' ranking from coarse to fine, in the coordinates of the search."""
        points = self.scales.points(design, sites.points, sites.table)
        return Ranking.of(self.scales.for_search(points, self.is_stretched))

    def ordering(self, ranking: Ranking, workers: Workers) -> Ordering:
        return Ordering.of(ranking, self.count, self.radius, workers, self.scales.n_limited)

    def reach(self, distances: Array) -> Array:
        """Return how far along each axis a neighbour can lie, at each of these search distances."""
        n_spatial = len(self.scales.axes)
        to_search = self.scales.for_search(
            np.eye(n_spatial + len(self.scales.elongations)), self.is_stretched
        )
        reach = distances[:, None] * np.linalg.norm(np.linalg.inv(to_search), axis=0)
        reach[:, :n_spatial] = reach[:, :n_spatial].clip(max=KRIGING_RADIUS_FACTOR * self.radius)
        return np.asarray(reach)


def _finest_width(points: Array) -> float:
    """Return the width of the finest cells: about the lower quartile of the points' spacings."""
    if len(points) < 2:
        return 1.0
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distances, _ = tree.query(points[:: 1 + len(points) // _SPACING_PROBES], [2])
    above_rounding = 1e-12 * np.abs(points).max()
    return float(max(_CELL_STRETCH * np.quantile(distances, 0.25), above_rounding))


def _levels(points: Array) -> Array:
    """Return how many rounds of thinning each point survives.

    Each round doubles the width of a grid's cells, and keeps the point nearest each cell's middle.
    """
    levels = np.zeros(len(points), dtype=np.uint8)
    members = np.arange(len(points))
    points = points - points.min(axis=0)
    while len(members) > 1:
        points = points / 2
        cells, within = np.divmod(points + _CELL_OFFSET, 1)
        cell_hashes = row_hashes(cells.astype(np.uint64))
        by_distance = np.square(within - 0.5).sum(axis=1).argsort()
        kept = by_distance[np.unique(cell_hashes[by_distance], return_index=True)[1]]
        members = members[kept]
        points = points[kept]
        levels[members] += 1
    return levels


@compiled
def _substitute(
    order: Array, neighbours: Array, coefficients: Array, transposed: bool, values: Array
) -> None:
    """Overwrite ``values`` with A⁻¹ values by forward substitution, or with A'⁻¹ values by back."""
    own = np.empty(values.shape[1])  # a copy of the point's row, so that the loops vectorise
    for step in range(len(order)):
        point = np.uint32(order[len(order) - 1 - step] if transposed else order[step])
        scale = 1 / coefficients[point, 0]
        for column in range(len(own)):
            own[column] = values[point, column] * scale
        for slot in range(1, neighbours.shape[1]):
            other = np.uint32(neighbours[point, slot])
            factor = coefficients[point, slot]
            if transposed:
                for column in range(len(own)):
                    values[other, column] -= factor * own[column]
            else:
                for column in range(len(own)):
                    own[column] -= factor * scale * values[other, column]
        for column in range(len(own)):
            values[point, column] = own[column]
