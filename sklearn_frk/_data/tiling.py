"""Space cut into boxes with about as many rows each, for rows that one process cannot hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._geometry import Geometry
from .._utils.typing import Array
from .columns import Columns
from .keys import site_hash
from .rows import Rows

Content = TypeVar("Content", covariant=True)
Result = TypeVar("Result")

TILE_ROWS, _TILE_FLOATS = 2**18, 2**22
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
        found = columns.keys(rows), columns.points(rows), np.ones(len(rows))
        return cls(columns.geometry, *found, len(rows), len(columns) + rows.y.shape[1])._bounded()

    def __add__(self, other: "SiteCounts") -> "SiteCounts":
        mine, theirs = ((part.keys, part.points, part.counts) for part in (self, other))
        keys, points, counts = map(np.concatenate, zip(mine, theirs, strict=True))
        n_rows = self.n_rows + other.n_rows
        return SiteCounts(self.geometry, keys, points, counts, n_rows, self.n_columns)._bounded()

    def _bounded(self) -> "SiteCounts":
        keys, first, site = np.unique(self.keys, return_index=True, return_inverse=True)
        kept = site_hash(self.geometry, keys).argsort(kind="stable")[:_COUNTED_SITES]
        found = keys[kept], self.points[first[kept]], np.bincount(site, self.counts)[kept]
        return SiteCounts(self.geometry, *found, self.n_rows, self.n_columns)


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
        tile_rows = min(TILE_ROWS, max(_TILE_FLOATS // counted.n_columns, 1000))
        self._root = self._divided(counted.points, counted.counts, -(-counted.n_rows // tile_rows))

    def members(self, points: Array, reach: Array | None = None) -> dict[int, Array]:
        """Find the points in each tile, or those within their own reach of it along every axis."""
        found, pending = {}, [(self._root, np.arange(len(points)))]
        while pending:
            node, index = pending.pop()
            if len(index) and isinstance(node, int):
                found[node] = index
            elif len(index) and isinstance(node, _Cut):
                offset = points[index, node.axis] - node.position
                margin = 0.0 if reach is None else reach[index, node.axis]
                pending.append((node.above, index[offset >= -margin]))
                pending.append((node.below, index[~(offset >= margin)]))  # a NaN goes here
        return found

    def _divided(self, points: Array, counts: Array, n_tiles: int) -> _Cut | int:
        extents = np.ptp(points, axis=0) * (1 + 1e-3 * np.arange(points.shape[1]))  # breaks ties
        if n_tiles < 2 or not extents.any():
            self.n_tiles += 1
            return self.n_tiles - 1
        axis, n_below = int(extents.argmax()), n_tiles // 2
        # Round, so that a cut never splits one site or one line of a grid.
        values, level = np.unique(np.round(points[:, axis] / extents[axis], 7), return_inverse=True)
        shares = np.cumsum(np.bincount(level, counts))[:-1] / counts.sum()
        last = int(np.abs(shares - n_below / n_tiles).argmin())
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
        """Make one pass over the tiles."""

    def ask(
        self, function: Callable[[Content, Any], Result], arguments: dict[int, Any]
    ) -> list[Result]:
        """Apply a function to some tiles, each with an argument of its own."""

    def exchange(
        self,
        send: Callable[[Content], dict[int, Any]],
        receive: Callable[[Content, list[Any]], Result],
    ) -> "Tiles[Result]":
        """Send messages between tiles, and return tiles of what ``receive`` makes of them."""
