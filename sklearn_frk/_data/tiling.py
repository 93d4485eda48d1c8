"""Space cut into boxes with about as many rows each, for rows that one process cannot hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._geometry import Geometry
from .._utils.typing import Array
from .columns import Columns
from .keys import site_hash
from .rows import Rows

Content = TypeVar("Content", covariant=True)
Result = TypeVar("Result")

TILE_ROWS = 2**18
_TILE_FLOATS = 2**22  # which limits the rows of a wide table,
_FEWEST_TILE_ROWS = 1000  # though not below this
_COUNTED_SITES = 2**17


@dataclass(frozen=True)
class SiteCounts:
    """Row counts at the 2¹⁷ sites of least hash, which estimate where the rows are dense."""

    geometry: Geometry
    keys: Array
    points: Array
    counts: Array
    n_rows: int  # at all the sites
    n_columns: int

    @classmethod
    def of(cls, columns: Columns, rows: Rows) -> "SiteCounts":
        """The counts for one chunk of rows. Those of several chunks are combined with ``+``."""
        keys = columns.keys(rows)
        points = columns.points(rows)
        n_columns = len(columns) + rows.y.shape[1]
        counts = cls(columns.geometry, keys, points, np.ones(len(rows)), len(rows), n_columns)
        return counts._merged_and_sampled()

    def __add__(self, other: "SiteCounts") -> "SiteCounts":
        both = replace(
            self,
            keys=np.concatenate([self.keys, other.keys]),
            points=np.concatenate([self.points, other.points]),
            counts=np.concatenate([self.counts, other.counts]),
            n_rows=self.n_rows + other.n_rows,
        )
        return both._merged_and_sampled()

    def _merged_and_sampled(self) -> "SiteCounts":
        """Add up the counts of each site, and keep the sites of least hash."""
        keys, first, site = np.unique(self.keys, return_index=True, return_inverse=True)
        counts = np.bincount(site, self.counts)
        kept = site_hash(self.geometry, keys).argsort(kind="stable")[:_COUNTED_SITES]
        return replace(self, keys=keys[kept], points=self.points[first[kept]], counts=counts[kept])


class _Cut(NamedTuple):
    """A plane across one axis. On each side is a further cut, or the number of a tile."""

    axis: int
    position: float
    below: "_Cut | int"
    above: "_Cut | int"


class Tiling:
    """A k-d tree, whose leaves are the tiles. Together they cover all of space."""

    def __init__(self, counted: SiteCounts) -> None:
        self.n_tiles = 0
        tile_rows = min(TILE_ROWS, max(_TILE_FLOATS // counted.n_columns, _FEWEST_TILE_ROWS))
        n_wanted = math.ceil(counted.n_rows / tile_rows)
        self._root = self._divided(counted.points, counted.counts, n_wanted)

    def members(self, points: Array, reach: Array | None = None) -> dict[int, Array]:
        """The indices of the points in each tile that has any, by the tile's number.

        ``reach`` has a distance for each point and axis. A point then counts in every tile that
        lies within those distances of it.
        """
        found = {}
        pending = [(self._root, np.arange(len(points)))]
        while pending:
            node, index = pending.pop()
            if not len(index):
                continue
            if isinstance(node, int):
                found[node] = index
            else:
                offset = points[index, node.axis] - node.position
                margin = 0.0 if reach is None else reach[index, node.axis]
                pending.append((node.above, index[offset >= -margin]))
                pending.append((node.below, index[~(offset >= margin)]))  # a NaN goes here
        return found

    def _divided(self, points: Array, counts: Array, n_tiles: int) -> _Cut | int:
        """The root of a tree of about ``n_tiles`` tiles with equal counts, or one tile's number.

        Each new tile takes ``self.n_tiles`` as its number, and increments it.
        """
        extents = np.ptp(points, axis=0) * (1 + 1e-3 * np.arange(points.shape[1]))  # breaks ties
        if n_tiles < 2 or not extents.any():
            self.n_tiles += 1
            return self.n_tiles - 1
        axis = int(extents.argmax())
        n_below = n_tiles // 2
        # Round, so that a cut never splits one site or one line of a grid.
        values, level = np.unique(np.round(points[:, axis] / extents[axis], 7), return_inverse=True)
        shares = np.cumsum(np.bincount(level, counts))[:-1] / counts.sum()
        last = int(np.abs(shares - n_below / n_tiles).argmin())
        # The cut is not quite midway, where a finer grid would have a line.
        position = float(0.53 * values[last] + 0.47 * values[last + 1]) * extents[axis]
        n_below = int(np.clip(round(shares[last] * n_tiles), 1, n_tiles - 1))
        is_below = level <= last
        below = self._divided(points[is_below], counts[is_below], n_below)
        above = self._divided(points[~is_below], counts[~is_below], n_tiles - n_below)
        return _Cut(axis, position, below, above)


class Tiles(Protocol[Content]):
    """A value for each tile, which is kept outside this process."""

    tiling: Tiling

    @property
    def is_available(self) -> bool:
        """Whether the values can still be reached."""

    def reduce(
        self, function: Callable[[Content], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """Apply a function to each tile's value, and return the combined results."""

    def ask(
        self, function: Callable[[Content, Any], Result], arguments: dict[int, Any]
    ) -> list[Result]:
        """Return ``function(value, argument)`` for each tile whose number is in ``arguments``."""

    def exchange(
        self,
        send: Callable[[Content], dict[int, Any]],
        receive: Callable[[Content, list[Any]], Result],
    ) -> "Tiles[Result]":
        """Return new tiles, each holding ``receive(value, messages sent to that tile)``.

        ``send`` returns a tile's outgoing messages, by the number of their destination.
        """
