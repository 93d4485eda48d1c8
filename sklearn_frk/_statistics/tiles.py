"""S as small dense tiles, where the sites far outnumber the knots.

A run of neighbouring sites then meets few knots, and is several times cheaper as a dense block
than as sparse rows. Tiles are worked in stacks, so that each NumPy call is long enough for
threads to run side by side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._basis.bisquare import Basis, Resolution
from .._utils.typing import Array
from .._utils.workers import slices

TILE_ROWS, TILE_COLUMNS = 2048, 160
STACK_ROWS = 8192


class Stack(NamedTuple):
    """Tiles of one size."""

    rows: Array  # of S, in shape (tiles, rows)
    columns: Array  # of S, in shape (tiles, columns)
    # S and perhaps ∂S/∂log b; of each, a block of (columns, all the tiles' rows) per resolution
    parts: list[tuple[Array, ...]]


class Tiling:
    """Points, in an order that keeps neighbours together, cut into tiles.

    Attributes
    ----------
    scattered : ndarray
        The rows whose tiles meet too many knots, and so belong in a sparse matrix.
    """

    def __init__(self, basis: Basis, points: Array) -> None:
        self._basis, self._points = basis, points
        points = basis.knots.geometry.places(points)
        starts = np.arange(0, len(points), TILE_ROWS)
        lower, upper = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
        levels = zip(basis.knots.resolutions, basis.chords, strict=True)
        self._knots, counts = zip(*(_near(*level, lower, upper) for level in levels), strict=True)
        self._counts = np.column_stack(counts)
        self._is_dense = (self._counts.sum(axis=1) <= TILE_COLUMNS) & (not basis.knots.effects)
        self.scattered = np.flatnonzero(~self._is_dense.repeat(TILE_ROWS)[: len(points)])

    def stacks(self, with_slopes: bool) -> Iterator[Stack]:
        """The dense tiles. Those of like width share a stack, so that little is padding."""
        n_full, remainder = divmod(len(self._points), TILE_ROWS)
        full = np.flatnonzero(self._is_dense[:n_full])
        full = full[self._counts[full].sum(axis=1).argsort(kind="stable")]
        for run in slices(len(full), max(1, STACK_ROWS // TILE_ROWS)):
            yield self._stack(full[run], TILE_ROWS, with_slopes)
        if remainder and self._is_dense[-1]:
            yield self._stack(np.array([n_full]), remainder, with_slopes)

    def _stack(self, tiles: Array, height: int, with_slopes: bool) -> Stack:
        rows = TILE_ROWS * tiles[:, None] + np.arange(height)
        sites = np.ascontiguousarray(self._points.take(rows.ravel(), axis=0).T).reshape(
            -1, *rows.shape
        )
        parts, columns = [], []
        for index, level in enumerate(self._basis.knots.resolutions):
            # A narrow tile is padded with its next nearest knots, whose values are zero.
            knots = self._knots[index][tiles, : self._counts[tiles, index].max()]
            squares = np.zeros((knots.shape[1], *rows.shape))
            for of_knots, of_sites in zip(level.points[knots].T, sites, strict=True):
                offset = np.subtract(of_knots[:, :, None], of_sites, order="C")
                squares += np.square(offset, out=offset)
            chords = np.sqrt(squares, out=squares).reshape(-1, rows.size)
            parts.append(self._basis.bisquares(index, chords, with_slopes))
            columns.append(knots + self._basis.knots.runs[index].start)
        return Stack(rows, np.hstack(columns), list(zip(*parts, strict=True)))


def _near(level: Resolution, chord: float, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For each box: knots, those within ``chord`` of it first, and how many those are at most."""
    total = len(level.points)
    if total <= TILE_COLUMNS // 8:
        return np.tile(np.arange(total), (len(lower), 1)), np.full(len(lower), total)
    chords, knots = level.tree.query((lower + upper) / 2, min(TILE_COLUMNS + 40, total))
    outside = level.points[knots] - level.points[knots].clip(lower[:, None], upper[:, None])
    is_far = np.einsum("ijk,ijk->ij", outside, outside) >= chord**2
    saw_all = (chords[:, -1] > chord + np.linalg.norm(upper - lower, axis=1) / 2) | (
        knots.shape[1] == total
    )
    counts = np.where(saw_all, knots.shape[1] - is_far.sum(axis=1), total)
    return np.take_along_axis(knots, is_far.argsort(axis=1, kind="stable"), axis=1), counts
