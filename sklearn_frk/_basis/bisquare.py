"""The multi-resolution bisquare basis S, and its derivative in log b."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._geometry import Geometry
from .._utils.typing import Array, Sparse, Tree
from .effects import Course, Effect

# No point inside a generated lattice is farther from a node than this many least distances.
COVERING_RADIUS = 0.8


@dataclass(frozen=True)
class Resolution:
    """The knots of one resolution, as points."""

    points: Array
    spacing: float  # the least distance between two of them
    interior: float  # a point farther than this from every knot is beyond the knots

    @cached_property
    def tree(self) -> Tree:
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


@dataclass(frozen=True)
class Knots:
    """All resolutions. Normalised ones scale their part of each row of S to sum to one."""

    geometry: Geometry
    resolutions: list[Resolution]
    normalised: bool
    effects: list[Effect] = field(default_factory=list)  # their columns come last

    @cached_property
    def runs(self) -> list[slice]:
        """Each resolution's columns of S."""
        return _runs(0, [len(level.points) for level in self.resolutions])

    @cached_property
    def effect_runs(self) -> list[slice]:
        """Each effect's."""
        return _runs(self.runs[-1].stop, list(map(len, self.effects)))

    def __len__(self) -> int:
        return int([*self.runs, *self.effect_runs][-1].stop)


def _runs(start: int, lengths: list[int]) -> list[slice]:
    return [slice(*run) for run in pairwise(accumulate(lengths, initial=start))]


class Overlaps(NamedTuple):
    """The pairs of columns of S that one row can link, each pair once, and each column's ball."""

    first: Array
    second: Array
    centres: Array
    chords: Array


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

    @cached_property
    def functions_per_point(self) -> int:
        """About the most functions that are not zero at one point."""
        return self.count_within(1.0)

    def count_within(self, multiple: float) -> int:
        """About the most knots that lie within a multiple of their radius from one point."""
        total = 0
        for level, radius in zip(self.knots.resolutions, self.radii, strict=True):
            probes = level.points[:: 1 + len(level.points) // 16]
            chord = float(self.knots.geometry.chord(multiple * radius))
            total += int(level.tree.query_ball_point(probes, chord, return_length=True).max()) + 2
        return total

    def widened(self, margin: float) -> "Basis":
        """The basis whose functions extend so much farther."""
        levels = self.knots.resolutions
        return Basis(self.knots, self.b + [margin / level.spacing for level in levels])

    def matrix(self, points: Array) -> Sparse:
        """S at the points."""
        return self.matrices(points, with_slopes=False)[0]

    def matrices(self, points: Array, with_slopes: bool) -> list[Sparse]:
        """S, and then ∂S/∂log b if asked for."""
        parts, columns, places = [], [], self.knots.geometry.places(points)
        for index, level in enumerate(self.knots.resolutions):
            chords, knots = level.within(places, self.chords[index])
            parts.append(self.bisquares(index, np.ascontiguousarray(chords.T), with_slopes))
            columns.append((knots + self.knots.runs[index].start).astype(np.int32))
        for effect, run in zip(self.knots.effects, self.knots.effect_runs, strict=True):
            met, values = effect.entries(points)
            parts.append([values, np.zeros_like(values)][: 1 + with_slopes])
            columns.append((met.T + run.start).astype(np.int32))
        padded = [np.concatenate(part).T for part in zip(*parts, strict=True)]
        kept = padded[0] > 0
        pointers = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        structure, shape = (np.hstack(columns)[kept], pointers), (len(points), len(self.knots))
        return [sparse.csr_array((part[kept], *structure), shape) for part in padded]

    def absence(self, points: Array) -> Array:
        """The share of each resolution's variance that S misses because the knots have ended."""
        shares, points = [], self.knots.geometry.places(points)
        for level, radius in zip(self.knots.resolutions, self.radii, strict=True):
            width = radius - level.interior if self.knots.normalised else level.interior / 2
            bound = float(self.knots.geometry.chord(level.interior + width))
            chord, _ = level.tree.query(points, distance_upper_bound=bound)
            beyond = np.maximum(self.knots.geometry.distance(chord) - level.interior, 0)
            shares.append(1 - np.maximum(1 - (beyond / width) ** 2, 0) ** 4)
        return np.column_stack(shares)

    def overlaps(self, margin: float) -> Overlaps:
        """For rows that mix the basis at places within a chord of ``margin`` from one place."""
        knots, geometry = self.knots, self.knots.geometry
        margin = float(geometry.distance(margin))
        trees, runs = [level.tree for level in knots.resolutions], list(knots.runs)
        radii, unbounded = list(self.radii + margin), []
        for effect, run in zip(knots.effects, knots.effect_runs, strict=True):
            if isinstance(effect, Course):
                unbounded.append(run)
            else:
                trees.append(KDTree(geometry.places(effect.points)))
                runs.append(run)
                radii.append(1.02 * margin + 2 * effect.tolerance)

        centres, chords, pairs = np.zeros((len(knots), trees[0].m)), np.full(len(knots), np.inf), []
        for i, tree in enumerate(trees):
            centres[runs[i]], chords[runs[i]] = tree.data, geometry.chord(radii[i])
            for j, other in enumerate(trees[: i + 1]):
                chord = float(geometry.chord(radii[i] + radii[j]))
                if i == j:
                    first, second = tree.query_pairs(chord, output_type="ndarray").T
                else:
                    found = tree.sparse_distance_matrix(other, chord, output_type="ndarray")
                    first, second = found["i"], found["j"]
                pairs.append(np.array([first + runs[i].start, second + runs[j].start], np.int32))
        for run in unbounded:
            every = np.mgrid[run, : len(knots)].astype(np.int32).reshape(2, -1)
            pairs.append(every[:, (every[1] < every[0]) | np.isfinite(chords[every[1]])])
        first, second = np.concatenate(pairs, axis=1)
        return Overlaps(first, second, centres, chords)

    def bisquares(self, index: int, chords: Array, with_slopes: bool) -> list[Array]:
        """Values, then slopes, from the chords between knots (rows) and points (columns)."""
        level, radius = self.knots.resolutions[index], self.radii[index]
        distance = self.knots.geometry.distance(chords)
        room = distance * distance
        room *= -1 / radius**2
        room += 1
        np.maximum(room, 0, out=room)  # 1 − d², or 0 outside the support
        if radius > self.knots.geometry.distance(np.inf):
            room[np.isinf(chords)] = 0  # on a sphere even padding is no farther than the antipode
        values = room * room
        parts = [values]
        if with_slopes:
            room -= values
            room *= 4
            parts.append(room)
        if self.knots.normalised:
            _normalise(parts, distance.min(axis=0, initial=np.inf), level.interior, radius)
        return parts


def _normalise(parts: list[Array], nearest: Array, interior: float, radius: float) -> None:
    """Scale each point's values, and slopes, to sum to one among the knots and fade beyond them."""
    values, *slopes = parts
    scale = 1 / (values.sum(axis=0) + 1e-300)
    change = [-part.sum(axis=0) * scale for part in slopes]  # of log scale, in log b
    if nearest.max(initial=0) > interior:
        fade = radius - interior
        presence = np.maximum(1 - (np.maximum(nearest - interior, 0) / fade) ** 2, 0)
        scale *= presence**2
        change = [
            part + 4 * (1 - presence) * radius / fade / (presence + 1e-300) for part in change
        ]
    values *= scale
    for part, log_change in zip(slopes, change, strict=True):
        part *= scale
        part += values * log_change
