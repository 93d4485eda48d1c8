"""The multi-resolution bisquare basis S, and its derivative in log b."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._typing import Array, Matrix, Sparse
from .._workers import slices
from .geometry import Geometry

# No point inside a generated lattice is farther from a node than this many least distances.
COVERING_RADIUS = 0.8
# A run of neighbouring sites that meets few knots is cheaper as a dense block than as sparse rows.
TILE_ROWS, TILE_COLUMNS = 2048, 160


@dataclass(frozen=True)
class Resolution:
    """The knots of one resolution, as points."""

    points: Array
    spacing: float  # the least distance between two of them
    interior: float  # a point farther than this from every knot is beyond the knots

    @cached_property
    def tree(self) -> Any:
        """For neighbour search."""
        return KDTree(self.points)

    def within(self, points: Array, chord: float) -> tuple[Array, Array]:
        """Chords to, and indices of, the knots within ``chord``; rows are padded with inf."""
        probes = points[:: 1 + len(points) // 64]
        count = self.tree.query_ball_point(probes, chord, return_length=True).max() + 2
        while True:
            chords, knots = self.tree.query(points, count, distance_upper_bound=chord)
            if np.isinf(chords[:, -1]).all():
                return chords, knots
            count += 1 + count // 2

    def around_box(self, lower: Array, upper: Array, chord: float) -> Array:
        """Indices of the knots within ``chord`` of a box."""
        radius = chord + np.linalg.norm(upper - lower) / 2
        knots = np.array(self.tree.query_ball_point((lower + upper) / 2, radius), dtype=int)
        outside = self.points[knots] - self.points[knots].clip(lower, upper)
        return np.sort(knots[(outside**2).sum(axis=1) < chord**2])


@dataclass(frozen=True)
class Knots:
    """All resolutions. Normalised ones scale their part of each row of S to sum to one."""

    geometry: Geometry
    resolutions: list[Resolution]
    normalised: bool

    @cached_property
    def runs(self) -> list[slice]:
        """Each resolution's columns of S."""
        ends = np.cumsum([len(level.points) for level in self.resolutions]).tolist()
        return [slice(*run) for run in zip([0, *ends], ends, strict=False)]

    def __len__(self) -> int:
        return int(self.runs[-1].stop)


class Tile(NamedTuple):
    """Some rows of S and of ∂S/∂log b: dense in a few columns, or sparse in all of them."""

    rows: slice | Array
    columns: Array | None
    values: Matrix
    slopes: Matrix | None


@dataclass(frozen=True)
class Basis:
    """Bisquare functions on the knots, with one b for each resolution."""

    knots: Knots
    b: Array

    @cached_property
    def radii(self) -> Array:
        """r_l, the radius of each resolution's support."""
        return np.asarray(self.b * [level.spacing for level in self.knots.resolutions])

    @cached_property
    def chords(self) -> Array:
        """The same radii as chords."""
        return np.asarray(self.knots.geometry.chord(self.radii))

    def matrix(self, points: Array) -> Sparse:
        """S at the points."""
        return self._sparse_tile(points, slice(None), with_slopes=False).values

    def tiles(self, points: Array, with_slopes: bool) -> Iterator[Tile]:
        """S in pieces, for points sorted so that neighbours in the order are near in space."""
        scattered = []
        for run in slices(len(points), TILE_ROWS):
            knots = self._few_knots_near(points[run])
            if knots is None:
                scattered.append(np.arange(run.start, run.stop))
            else:
                yield self._dense_tile(points, run, knots, with_slopes)
        if scattered:
            yield self._sparse_tile(points, np.concatenate(scattered), with_slopes)

    def absence(self, points: Array) -> Array:
        """The share of each resolution's variance that S misses because the knots have ended."""
        shares = []
        for level, radius in zip(self.knots.resolutions, self.radii, strict=True):
            width = radius - level.interior if self.knots.normalised else level.interior / 2
            bound = float(self.knots.geometry.chord(level.interior + width))
            chord, _ = level.tree.query(points, distance_upper_bound=bound)
            beyond = np.maximum(self.knots.geometry.distance(chord) - level.interior, 0)
            shares.append(1 - np.maximum(1 - (beyond / width) ** 2, 0) ** 4)
        return np.column_stack(shares)

    def overlaps(self) -> tuple[Array, Array]:
        """The pairs of functions whose supports meet, each pair once."""
        levels, runs = self.knots.resolutions, self.knots.runs
        pairs = []
        for i, level in enumerate(levels):
            for j, other in enumerate(levels[: i + 1]):
                chord = float(self.knots.geometry.chord(self.radii[i] + self.radii[j]))
                if i == j:
                    first, second = level.tree.query_pairs(chord, output_type="ndarray").T
                else:
                    found = level.tree.sparse_distance_matrix(
                        other.tree, chord, output_type="ndarray"
                    )
                    first, second = found["i"], found["j"]
                pairs.append(np.array([first + runs[i].start, second + runs[j].start], np.int32))
        first, second = np.concatenate(pairs, axis=1)
        return first, second

    def _bisquares(self, index: int, chords: Array, with_slopes: bool) -> list[Array]:
        """Values, then slopes, from the chords between knots (rows) and points (columns)."""
        level, radius = self.knots.resolutions[index], self.radii[index]
        distance = self.knots.geometry.distance(chords)
        room = np.square(distance / radius)
        np.subtract(1, room, out=room)
        np.maximum(room, 0, out=room)  # 1 − d², or 0 outside the support
        if radius > self.knots.geometry.distance(np.inf):
            room[np.isinf(chords)] = 0  # on a sphere even padding is no farther than the antipode
        values = room * room
        slopes = 4 * (room - values) if with_slopes else None
        if self.knots.normalised:
            # Rows sum to one among the knots, and fade to zero beyond them.
            fade = radius - level.interior
            beyond = np.maximum(distance.min(axis=0, initial=np.inf) - level.interior, 0) / fade
            presence = np.maximum(1 - beyond**2, 0)
            inverse_total = 1 / np.maximum(values.sum(axis=0), 1e-300)
            values *= presence**2 * inverse_total
            if slopes is not None:
                fading = 4 * (1 - presence) * radius / fade / np.maximum(presence, 1e-300)
                change = fading - slopes.sum(axis=0) * inverse_total
                slopes *= presence**2 * inverse_total
                slopes += values * change
        return [values] if slopes is None else [values, slopes]

    def _few_knots_near(self, points: Array) -> list[Array] | None:
        levels = self.knots.resolutions
        if len(self.knots) <= TILE_COLUMNS // 4:
            return [np.arange(len(level.points)) for level in levels]
        # Most runs that meet too many knots give themselves away in a few probes.
        finest = max(levels, key=lambda level: len(level.points))
        if (
            len(np.unique(finest.tree.query(points[:: 1 + len(points) // 128])[1]))
            > TILE_COLUMNS // 2
        ):
            return None
        lower, upper = np.array([(axis.min(), axis.max()) for axis in points.T]).T
        knots = [
            level.around_box(lower, upper, chord)
            for level, chord in zip(levels, self.chords, strict=True)
        ]
        return knots if sum(map(len, knots)) <= TILE_COLUMNS else None

    def _dense_tile(
        self, points: Array, rows: slice, knots: list[Array], with_slopes: bool
    ) -> Tile:
        parts = [
            self._bisquares(index, cdist(level.points[knots[index]], points[rows]), with_slopes)
            for index, level in enumerate(self.knots.resolutions)
        ]
        values, *slopes = (np.concatenate(part).T for part in zip(*parts, strict=True))
        columns = [near + run.start for near, run in zip(knots, self.knots.runs, strict=True)]
        return Tile(rows, np.concatenate(columns), values, slopes[0] if slopes else None)

    def _sparse_tile(self, points: Array, rows: slice | Array, with_slopes: bool) -> Tile:
        points = points[rows]
        parts, columns = [], []
        for index, level in enumerate(self.knots.resolutions):
            chords, knots = level.within(points, self.chords[index])
            parts.append(self._bisquares(index, np.ascontiguousarray(chords.T), with_slopes))
            columns.append((knots + self.knots.runs[index].start).astype(np.int32))
        padded = [np.concatenate(part).T for part in zip(*parts, strict=True)]
        kept = padded[0] > 0
        pointers = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        structure, shape = (np.hstack(columns)[kept], pointers), (len(points), len(self.knots))
        values, *slopes = (sparse.csr_array((part[kept], *structure), shape) for part in padded)
        return Tile(rows, None, values, slopes[0] if slopes else None)
