"""The placing of knots: on lattices that cover the data, or where the user gives them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Geometry, Space
from .._utils.typing import Array, Tree
from .bisquare import COVERING_RADIUS, Knots, Resolution

# For the number of knots over the number asked for: the tolerance about 1, and the accepted range.
_COUNT_TOLERANCE = 0.0301
_LEAST_RATIO = 0.92
_GREATEST_RATIO = 1.09
_SHORTFALL_PENALTY = 10  # so that any surplus, which can be trimmed, is preferred to too few knots
_MOST_SPACINGS_TRIED = 40
_NARROWEST_BRACKET = 1.003  # the ratio of two spacings between which the search stops
_FIRST_SPACING = 0.7  # of the region's diameter over the knots per axis
_LEAST_SEPARATION = 1.5  # the ratio of successive spacings that even a small region allows
_FINEST_MARGIN = 2  # in spacings; that resolution holds most of the knots, so it is kept narrow
_SAME_KNOT = 1e-10  # of the region's diameter
_NEIGHBOUR_PROBES = 1000  # about so many sites are asked for their nearest neighbours
_GAP_PROBES = 2000  # points amid the sites


@dataclass(frozen=True)
class LayoutRule:
    """The spacing and the extent of the knots that one form of K needs."""

    separation: float  # the ratio of the spacings of successive resolutions
    widest_margin: float  # how far the knots reach beyond the data, in spacings
    is_mesh: bool  # a mesh spans the gaps in the data, and its basis is normalised

    def margin(self, knots_per_axis: float) -> float:
        """How far a lattice of this size reaches beyond the data, in spacings."""
        return min(max(knots_per_axis / 8, 1), self.widest_margin)


class Footprint:
    """A set of points that covers the data, with its k-d tree and its typical distances."""

    def __init__(
        self, geometry: Geometry, sample: Array, cell_sites: Array, closest: float = 0.0
    ) -> None:
        self.geometry = geometry
        self.points = np.concatenate([sample, cell_sites])
        self.tree = KDTree(self.points)
        self.diameter = float(geometry.distance(np.linalg.norm(self.tree.maxes - self.tree.mins)))
        # Distances are measured within the sample, whose points ``cell_sites`` may repeat.
        sample_tree = KDTree(sample) if len(cell_sites) else self.tree
        probes = sample[:: 1 + len(sample) // _NEIGHBOUR_PROBES]
        chords, _ = sample_tree.query(probes, [2, min(4, len(sample))])
        self.nearest = max(float(np.median(chords[:, 0])), closest)  # to the nearest site
        self.gap = float(np.quantile(chords[:, 1], 0.75))  # to the third nearest site

    def points_between_sites(self, count: int) -> Array:
        """Draw points between random pairs of sites; not midway, where a grid has another site."""
        pairs = np.random.RandomState(0).randint(len(self.points), size=(2, count))
        first, second = self.points[pairs]
        golden_sections = 0.382 * first + 0.618 * second
        return self.geometry.embed(self.geometry.coordinates(golden_sections))

    @cached_property
    def usual_distance(self) -> float:
        """The median distance from a point amid the data to the nearest site, outside wide gaps."""
        chords, _ = self.tree.query(self.points_between_sites(_GAP_PROBES))
        return float(np.median(chords[chords <= max(self.diameter / 16, chords.min())]))


def given_knots(footprint: Footprint, coordinates: Sequence[Array]) -> Knots:
    """Return the user's knots, with the unnormalised bisquare basis."""
    geometry = footprint.geometry.space
    resolutions = []
    for index, level in enumerate(coordinates):
        geometry.check(level, f"knots[{index}]")
        points = geometry.embed(level)
        nearest = _nearest_distances(geometry, points)
        repeated = np.count_nonzero(nearest <= _SAME_KNOT * max(footprint.diameter, nearest.max()))
        if repeated:
            raise ValueError(
                f"knots[{index}] has {repeated} repeated knots, which would make the radius of "
                "the basis functions zero. Keep each knot once."
            )
        # The interior includes all the data, and the middle of a cubic cell of knots.
        farthest = geometry.distance(KDTree(points).query(footprint.points)[0].max())
        interior = max(farthest, nearest.max() * np.sqrt(geometry.dimension) / 2)
        resolutions.append(Resolution(points, float(nearest.min()), float(interior)))
    return Knots(geometry, resolutions, normalised=False)


def lay_knots(footprint: Footprint, count: int, n_resolutions: int, rule: LayoutRule) -> Knots:
    """Return about ``count`` knots in all, on lattices from the coarsest to the finest."""
    geometry = footprint.geometry.space
    knots_per_axis = count ** (1 / geometry.dimension)
    margins = np.full(n_resolutions, rule.margin(knots_per_axis))
    if n_resolutions > 1:
        margins[-1] = min(margins[-1], _FINEST_MARGIN)
    trees = [footprint.tree] * n_resolutions

    def spacings(finest: float) -> Array:
        coarsest = finest * rule.separation ** (n_resolutions - 1)
        if rule.is_mesh:  # coarse enough that a few knots span the gaps between distant clusters
            coarsest = max(coarsest, 2 * footprint.diameter / knots_per_axis)
        widest = max(footprint.diameter / 3, finest * _LEAST_SEPARATION ** (n_resolutions - 1))
        coarsest = min(coarsest, widest)
        return np.geomspace(finest, coarsest, n_resolutions)[::-1]

    def lattices(finest: float) -> list[Array]:
        return [
            geometry.lattice(tree, max(margin * spacing, footprint.gap), spacing)
            for tree, spacing, margin in zip(trees, spacings(finest), margins, strict=True)
        ]

    finest = _FIRST_SPACING * footprint.diameter / knots_per_axis
    finest, levels = _match_count(lattices, count, finest, geometry.dimension)
    if rule.is_mesh:
        trees = [
            _with_gaps_filled(footprint, spacing, margin, count / 4)
            for spacing, margin in zip(spacings(finest), margins, strict=True)
        ]
        finest, levels = _match_count(lattices, count, finest, geometry.dimension)
    levels = _trimmed(levels, trees, spacings(finest), count)

    resolutions = []
    for points, nominal in zip(levels, spacings(finest), strict=True):
        spacing = _nearest_distances(geometry, points).min() if len(points) > 1 else nominal
        resolutions.append(Resolution(points, float(spacing), COVERING_RADIUS * float(spacing)))
    return Knots(geometry, resolutions, normalised=rule.is_mesh)


def extended(level: Resolution, footprint: Footprint, rule: LayoutRule) -> Resolution:
    """Return a lattice of the same spacing, over both its own region and a footprint."""
    geometry = footprint.geometry.space
    margin = rule.margin(len(level.points) ** (1 / geometry.dimension))
    added = geometry.lattice(footprint.tree, margin * level.spacing, level.spacing)
    region = KDTree(np.concatenate([level.points, added]))
    points = geometry.lattice(region, level.interior, level.spacing)
    # On the sphere, the closest knots are nearer than the spacing that is asked for.
    nominal = level.spacing**2 / _nearest_distances(geometry, points).min()
    points = geometry.lattice(region, COVERING_RADIUS * nominal, nominal)
    spacing = float(_nearest_distances(geometry, points).min())
    return Resolution(points, spacing, COVERING_RADIUS * spacing)


def _nearest_distances(geometry: Space, points: Array) -> Array:
    """Return the distance from each point to the nearest other one."""
    return np.asarray(geometry.distance(KDTree(points).query(points, [2])[0].ravel()))


def _match_count(
    lattices: Callable[[float], list[Array]], count: int, spacing: float, dimension: int
) -> tuple[float, list[Array]]:
    """Return the finest lattice's spacing, and the lattices, for ``count`` knots or a few more."""
    too_fine = 0.0
    too_coarse = np.inf
    least_miss = np.inf
    best: tuple[float, list[Array]] = (spacing, [])
    for _ in range(_MOST_SPACINGS_TRIED):
        levels = lattices(spacing)
        ratio = max(sum(map(len, levels)), 1) / count
        miss = abs(ratio - 1)
        if ratio < _LEAST_RATIO:
            miss += _SHORTFALL_PENALTY
        if miss < least_miss:
            least_miss = miss
            best = (spacing, levels)
        if ratio > 1:
            too_fine = spacing
        else:
            too_coarse = spacing
        if miss < _COUNT_TOLERANCE or too_coarse < _NARROWEST_BRACKET * too_fine:
            break
        spacing *= ratio ** (1 / dimension)
        if too_fine > 0 and too_coarse < np.inf:  # the count jumps, so keep well inside the bracket
            inner = too_fine**0.8 * too_coarse**0.2, too_fine**0.2 * too_coarse**0.8
            spacing = float(np.clip(spacing, *inner))
    return best


def _with_gaps_filled(footprint: Footprint, spacing: float, margin: float, budget: float) -> Tree:
    """Return the footprint's tree, with points added in the gaps that ``budget`` knots can fill.

    This is a morphological closing: it adds what a large ball rolling round the data cannot enter.
    """
    geometry = footprint.geometry.space
    stride = 1.2 * margin * spacing
    # On a line, even the widest gap is cheap to look across. In a volume, only narrow ones are.
    widest = {1: max(32, budget), 2: 32, 3: 10}[geometry.dimension]
    ball = min(spacing * widest, footprint.diameter)
    nodes = geometry.lattice(footprint.tree, ball + 2 * stride, stride)
    clearance, _ = footprint.tree.query(nodes)
    while ball > 2 * stride:
        in_gap = (clearance > stride / 4) & (clearance <= ball)  # every hole is near such a node
        depth, _ = KDTree(nodes[clearance > ball]).query(
            nodes[in_gap], distance_upper_bound=ball + stride
        )
        enclosed = np.flatnonzero(in_gap)[np.isinf(depth)]
        if not len(enclosed):
            break
        # This may be 0 where a small hole lies between the nodes, which they fill all the same.
        added = np.count_nonzero(clearance[enclosed] > margin * spacing)
        if added * (stride / spacing) ** geometry.dimension <= budget:
            return KDTree(np.concatenate([footprint.points, nodes[enclosed]]))
        ball /= 2
    return footprint.tree


def _trimmed(levels: list[Array], trees: list[Tree], spacings: Array, count: int) -> list[Array]:
    """Where no spacing meets a small count, drop the knots that are farthest from the data."""
    if sum(map(len, levels)) <= _GREATEST_RATIO * count:
        return levels
    distances = []
    for points, tree, spacing in zip(levels, trees, spacings, strict=True):
        distance = np.round(tree.query(points)[0] / spacing, 6)
        distance[distance.argsort(kind="stable")[:2]] = -1  # each resolution keeps two
        distances.append(distance)
    kept = np.concatenate(distances).argsort(kind="stable").argsort() < count
    masks = np.split(kept, np.cumsum([len(points) for points in levels])[:-1])
    return [points[mask] for points, mask in zip(levels, masks, strict=True)]
