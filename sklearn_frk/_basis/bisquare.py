"""The multi-resolution bisquare basis S, and its derivative in log b."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._geometry import Geometry
from .._utils.typing import Array, Sparse, Tree
from .bisquare_loop import KnotTrees, fill_rows, in_three_dimensions
from .continuation import Edge, field_correlation

# No point inside a generated lattice is farther from a node than this many least distances.
COVERING_RADIUS = 0.8
_BAND = 48  # knots in time that a row of S usually links, at most
_LONG_RECORD = 8 * _BAND  # knots in time
_COUNTING_PROBES = 16  # about so many knots have their neighbours counted


class Effect(Protocol):
    """Columns of S that depend on the site, but are not bisquares."""

    def __len__(self) -> int: ...

    def entries(self, points: Array) -> tuple[Array, Array]:
        """The nonzero columns at each point, and their values, in shape (at most 2, points)."""

    @property
    def balls(self) -> tuple[Array, float] | None:
        """The centres and the radius of the columns' supports, or None if they follow an axis."""


@dataclass(frozen=True)
class Resolution:
    """The knots of one resolution, as points."""

    points: Array
    spacing: float  # the least distance between two of them
    interior: float  # a point farther than this from every knot is beyond the knots

    @cached_property
    def tree(self) -> Tree:
        return KDTree(self.points)

    @cached_property
    def edge(self) -> Edge:
        return Edge(self.tree, self.spacing)


class Reach(NamedTuple):
    """A ball in space for each of some columns of S, outside which the column is zero.

    A radius is infinite for a column that may be nonzero anywhere. It is NaN for one whose links to
    other columns are too many and too scattered for the sparse factor, which then leaves them out.
    """

    centres: Array
    radii: Array

    @classmethod
    def everywhere(cls, count: int) -> "Reach":
        return cls(np.zeros((count, 1)), np.full(count, np.inf))


@dataclass(frozen=True)
class Knots:
    """The knots of all resolutions. If normalised, each one's part of a row of S sums to 1."""

    geometry: Geometry
    resolutions: list[Resolution]
    normalised: bool
    effects: list[Effect] = field(default_factory=list)  # their columns follow the bisquares
    reaches: tuple[Reach, ...] = ()  # of the row terms, whose columns come last

    @property
    def row_widths(self) -> list[int]:
        """The number of columns of each row term."""
        return [len(reach.radii) for reach in self.reaches]

    @cached_property
    def is_unlinked(self) -> Array:
        """Whether the sparse factor leaves out each column's links to the others."""
        radii = np.concatenate(
            [np.zeros(self.n_site_columns), *(own.radii for own in self.reaches)]
        )
        return np.asarray(np.isnan(radii))

    @cached_property
    def runs(self) -> list[slice]:
        """Each resolution's columns of S."""
        return _runs(0, [len(level.points) for level in self.resolutions])

    @cached_property
    def effect_runs(self) -> list[slice]:
        """Each effect's columns of S, and then each row term's."""
        start = sum(len(level.points) for level in self.resolutions)
        return _runs(start, [*map(len, self.effects), *self.row_widths])

    @property
    def n_site_columns(self) -> int:
        """The number of columns of S that depend on the site alone."""
        return sum(len(level.points) for level in self.resolutions) + sum(map(len, self.effects))

    @cached_property
    def trees(self) -> KnotTrees:
        """The search trees of the knots, in the form that ``fill_rows`` takes."""
        return KnotTrees.of([level.points for level in self.resolutions])

    def __len__(self) -> int:
        return self.n_site_columns + sum(self.row_widths)


def _runs(start: int, lengths: list[int]) -> list[slice]:
    """Consecutive slices of these lengths, from ``start`` on."""
    return [slice(*run) for run in pairwise(accumulate(lengths, initial=start))]


class Overlaps(NamedTuple):
    """The pairs of columns of S that can be nonzero in one row, and a ball around each support."""

    first: Array
    second: Array
    centres: Array
    chords: Array


@dataclass(frozen=True)
class Basis:
    """Bisquare functions on the knots, with one b for each resolution."""

    knots: Knots
    b: Array
    # For prediction, the range over which each resolution's field goes on beyond its knots; or 0.
    ranges: tuple[float, ...] = ()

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
            probes = level.points[:: 1 + len(level.points) // _COUNTING_PROBES]
            chord = float(self.knots.geometry.chord(multiple * radius))
            total += int(level.tree.query_ball_point(probes, chord, return_length=True).max()) + 2
        return total

    def is_same(self, other: "Basis") -> bool:
        """Whether the two have the very same knots, and equal b."""
        return self.knots is other.knots and np.array_equal(self.b, other.b)

    def widened(self, margin: float) -> "Basis":
        """The basis whose radii are longer by ``margin``."""
        levels = self.knots.resolutions
        return Basis(self.knots, self.b + [margin / level.spacing for level in levels])

    def matrix(self, points: Array) -> Sparse:
        """S at the points."""
        return self.matrices(points, with_slopes=False)[0]

    def matrices(self, points: Array, with_slopes: bool) -> list[Sparse]:
        """S without the columns of any row terms, and then ∂S/∂log b if asked for."""
        knots = self.knots
        count = len(points)
        n_matrices = 2 if with_slopes else 1
        if not knots.n_site_columns:
            return [sparse.csr_array((count, 0))] * n_matrices
        effect_columns = [np.zeros((0, count), np.int32)]
        effect_values = [np.zeros((0, count))]
        for effect, run in zip(knots.effects, knots.effect_runs, strict=False):
            columns, values = effect.entries(points)
            effect_columns.append((columns + run.start).astype(np.int32))
            effect_values.append(values)
        fill = partial(
            fill_rows,
            knots.trees,
            self.radii,
            self.chords,
            np.array([level.interior for level in knots.resolutions if knots.normalised]),
            knots.geometry.space.diameter,
            in_three_dimensions(knots.geometry.places(points)),
            np.concatenate(effect_columns),
            np.concatenate(effect_values),
        )
        pointers = np.empty(count + 1, np.int32)
        size = (count + 10) * self._usual_entries  # a first guess
        while True:
            columns = np.empty(size, np.int32)
            values = np.empty(size)
            slopes = np.empty(size)
            if fill(pointers, columns, values, slopes):
                break
            size *= 2
        used = slice(pointers[-1])
        matrices = [
            sparse.csr_array((part[used], columns[used], pointers), (count, knots.n_site_columns))
            for part in (values, slopes)[:n_matrices]
        ]
        for level in np.flatnonzero(self.ranges).tolist():
            matrices[0] = self._continued(level, points, matrices[0])
        return matrices

    def _continued(self, level: int, points: Array, S: Sparse) -> Sparse:
        """S, in which a resolution's edge takes over as its bisquares taper off."""
        run = self.knots.runs[level]
        is_own = np.zeros(S.shape[1])
        is_own[run] = 1
        tapered = np.flatnonzero(S @ is_own < 1 - 1e-12)
        _, shares = self._shares(level, points[tapered])
        outside = tapered[shares > 0]
        if not len(outside):
            return S
        places = self.knots.geometry.places(points[outside])
        edge = self.knots.resolutions[level].edge.weights(places).tocoo()
        positions = outside[edge.row].astype(np.int32), (run.start + edge.col).astype(np.int32)
        return S + sparse.csr_array((shares[shares > 0][edge.row] * edge.data, positions), S.shape)

    @property
    def _usual_entries(self) -> int:
        """The number of nonzeros in a row of S, if the knots lie on a lattice."""
        sizes = [len(level.points) for level in self.knots.resolutions]
        dimension = self.knots.geometry.space.dimension
        on_lattice = (0.5 + 1.8 * dimension) * self.b**dimension
        return int(np.minimum(on_lattice, sizes).sum()) + 1 + 2 * len(self.knots.effects)

    def lost_share(self, level: int, points: Array) -> Array:
        """The share of a resolution's variance that S loses at points beyond its knots."""
        of_bisquares, of_edge = self._shares(level, points)
        return np.asarray(np.maximum(1 - (of_bisquares + of_edge) ** 2, 0))

    def _shares(self, level: int, points: Array) -> tuple[Array, Array]:
        """The total weights at some points of a resolution's bisquares, and of its edge."""
        geometry = self.knots.geometry
        resolution = self.knots.resolutions[level]
        interior = resolution.interior
        width = self.radii[level] - interior if self.knots.normalised else interior / 2
        length = self.ranges[level] if self.ranges else 0.0
        bound = np.inf if length else float(geometry.chord(interior + width))
        chord, _ = resolution.tree.query(geometry.places(points), distance_upper_bound=bound)
        beyond = np.maximum(geometry.distance(chord) - interior, 0)
        taper = np.maximum(1 - (beyond / width) ** 2, 0) ** 2
        of_edge = np.zeros(len(points))
        if length:
            is_out = beyond > 0
            correlation = field_correlation(beyond[is_out], length, geometry.space.dimension)
            of_edge[is_out] = (1 - taper[is_out]) * correlation
        return taper, of_edge

    def overlaps(self, margin: float) -> Overlaps:
        """The pairs of columns that a combination of rows of S within a chord ``margin`` links."""
        knots = self.knots
        margin = float(knots.geometry.distance(margin))
        centres, chords, pairs = self._site_overlaps(margin)
        # Groups of columns that have no ball, and so are linked to every column that has one.
        unbounded = [
            np.arange(run.start, run.stop, dtype=np.int32)
            for effect, run in zip(knots.effects, knots.effect_runs, strict=False)
            if effect.balls is None
        ]
        if knots.reaches:
            pairs += self._row_term_overlaps(centres, chords, knots.geometry.chord(margin))
            of_row_terms = slice(knots.n_site_columns, None)
            is_anywhere = np.isinf(chords[of_row_terms]) & ~knots.is_unlinked[of_row_terms]
            unbounded.insert(0, knots.n_site_columns + np.flatnonzero(is_anywhere).astype(np.int32))
        linked = np.flatnonzero(np.isfinite(chords)).astype(np.int32)
        for own in unbounded:
            pairs.append(np.reshape(np.meshgrid(own, linked), (2, -1)))
            band = len(own)
            is_long = len(own) > max(len(linked), _LONG_RECORD)
            if is_long and own is unbounded[-1] and own[0] < knots.n_site_columns:
                # A long record is cheaper to cut along time, with all the rest as the separator.
                band = _BAND
                centres[:] = 0
                chords[:] = np.inf
                centres[own, 0] = np.arange(len(own))
                chords[own] = _BAND / 2
            pairs += [np.array([own[lag:], own[:-lag]]) for lag in range(1, band)]
            linked = np.append(linked, own)
        first, second = np.concatenate(pairs, axis=1)
        unlinked = np.flatnonzero(knots.is_unlinked)  # these may lie anywhere, so spread them out
        centres[unlinked] = np.resize(centres[linked], centres[unlinked].shape)
        chords[unlinked] = 0
        return Overlaps(first, second, centres, chords)

    def _site_overlaps(self, margin: float) -> tuple[Array, Array, list[Array]]:
        """The centres, chords and overlapping pairs of the balls of the bisquares and the effects.

        Each ball is widened by the distance ``margin``. Every other column has an infinite chord.
        """
        knots = self.knots
        geometry = knots.geometry
        trees = [level.tree for level in knots.resolutions]
        runs = list(knots.runs)
        radii = list(self.radii + margin)
        for effect, run in zip(knots.effects, knots.effect_runs, strict=False):
            if effect.balls is not None:
                points, radius = effect.balls
                trees.append(KDTree(geometry.places(points)))
                runs.append(run)
                radii.append(1.02 * margin + 2 * radius)  # with some slack

        centres = np.zeros((len(knots), trees[0].m))
        chords = np.full(len(knots), np.inf)
        pairs = []
        for i, tree in enumerate(trees):
            centres[runs[i]] = tree.data
            chords[runs[i]] = geometry.chord(radii[i])
            for j, other in enumerate(trees[: i + 1]):
                chord = float(geometry.chord(radii[i] + radii[j]))
                if i == j:
                    first, second = tree.query_pairs(chord, output_type="ndarray").T
                else:
                    found = tree.sparse_distance_matrix(other, chord, output_type="ndarray")
                    first = found["i"]
                    second = found["j"]
                pairs.append(np.array([first + runs[i].start, second + runs[j].start], np.int32))
        return centres, chords, pairs

    def _row_term_overlaps(self, centres: Array, chords: Array, margin: float) -> list[Array]:
        """Fill in the balls of the row terms' columns, and return all their overlaps."""
        knots = self.knots
        pairs = []
        earlier = [
            run for run in knots.runs + knots.effect_runs if run.stop <= knots.n_site_columns
        ]
        for reach, run in zip(knots.reaches, knots.effect_runs[len(knots.effects) :], strict=True):
            is_local = np.isfinite(reach.radii)
            own = run.start + np.flatnonzero(is_local)
            centres[own] = reach.centres[is_local]
            chords[own] = reach.radii[is_local] + margin
            earlier.append(run)
            for other in earlier:
                theirs = other.start + np.flatnonzero(np.isfinite(chords[other]))
                if len(own) and len(theirs):
                    pairs.append(_meeting(centres, chords, own, theirs))
                    pairs.append(_meeting(centres, chords, theirs, own))
        return pairs


def _meeting(centres: Array, radii: Array, larger: Array, smaller: Array) -> Array:
    """The pairs of balls that meet, one from each set, in which the first is at least as large."""
    if radii[larger].max() < radii[smaller].min():
        return np.zeros((2, 0), np.int32)
    reach = radii[larger] + np.minimum(radii[larger], radii[smaller].max())
    found = KDTree(centres[smaller]).query_ball_point(centres[larger], reach, return_sorted=False)
    first = larger.repeat(list(map(len, found)))
    second = smaller[np.concatenate(found).astype(int)]
    distances = np.linalg.norm(centres[first] - centres[second], axis=1)
    is_kept = (distances <= radii[first] + radii[second]) & (radii[first] >= radii[second])
    return np.array([first[is_kept], second[is_kept]], np.int32)
