"""Folds of places, in which a held-out place is as far from the rest as the map's places are.

The aim is that of Linnenbrink, Milà, Ludwig and Meyer (2024). Places are gathered into blocks,
whole blocks are assigned to the folds, and the blocks are the smallest that give that distance.
Distances are compared by their geometric mean, to which a few very close neighbours matter.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._utils.typing import Array
from .plane import Plane
from .sphere import Sphere
from .stratification import count_absences, spread_classes

_N_PROBES = 2000  # places at which a mean distance is measured
_N_BISECTIONS = 6
_N_LARGE_BLOCKS = 2000  # that are assigned one by one
_LEAST_SHARE = 0.1  # of an equal part of the places, that a fold must hold
_MOST_STRAYS = 3  # at each end of an axis
_PLACES_PER_STRAY = 20  # at least
_STRAY_WIDTHS = 2  # how far a stray lies beyond the other places, over their range
_GRID_OFFSET = 0.382  # of a cell; it keeps the cells' borders off regularly spaced places
_STRATIFIED_DISTANCE_RATIO = 1.5  # the most by which spreading classes may change the distance


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """Return the distinct rows in lexical order, and the index among them of each row.

    This is ``np.unique(values, axis=0, return_inverse=True)``, but several times quicker.
    """
    order = np.lexsort(values.T[::-1])
    is_new = np.append(True, np.any(np.diff(values[order], axis=0) != 0, axis=1))
    inverse = np.empty(len(order), dtype=np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return values[order[is_new]], inverse


def centres_of(points: Array, group: Array) -> Array:
    """Return the mean of the points in each group."""
    sums = np.column_stack([np.bincount(group, axis) for axis in points.T])
    return np.asarray(sums / np.bincount(group)[:, None])


def map_points(space: Plane | Sphere, coordinates: Array, random: np.random.RandomState) -> Array:
    """Draw points uniformly from the convex hull of some places, leaving out stray places."""
    places = _without_strays(space.unwrap(coordinates))
    if isinstance(space, Sphere):  # true longitudes again, but with no jump among the places
        places[:, 0] += space.meridian
    try:
        corners = _hull_corners(places)
    except (QhullError, ValueError):  # the places lie on a line
        start, end = places[np.lexsort(places.T)[[0, -1]]]
        return space.embed(start + random.random_sample((_N_PROBES, 1)) * (end - start))
    drawn = _sample_convex_polygon(corners, 2 * _N_PROBES, random)
    if isinstance(space, Sphere):  # a square degree shrinks towards the poles
        cosines = np.cos(np.radians(drawn[:, 1]))
        drawn = drawn[random.random_sample(len(drawn)) * cosines.max() <= cosines]
    return space.embed(drawn[:_N_PROBES])


def _without_strays(places: Array) -> Array:
    """Drop the few places that lie far beyond all the others, as a mistyped coordinate does."""
    count = min(_MOST_STRAYS, len(places) // _PLACES_PER_STRAY)
    ranks = [count, -1 - count]
    low, high = np.partition(places, ranks, axis=0)[ranks]
    margin = _STRAY_WIDTHS * np.max(high - low)
    is_near = (low - margin <= places) & (places <= high + margin)
    return np.asarray(places[is_near.all(axis=1)])


def _hull_corners(places: Array) -> Array:
    """Return the corners of the places' convex hull, in order from the lowest."""
    extent = np.ptp(places, axis=0)
    scaled = (places - places.min(axis=0)) / np.where(extent > 0, extent, 1)
    corners = places[ConvexHull(scaled).vertices]
    lowest = np.lexsort(corners.T)[0]
    return np.asarray(np.roll(corners, -lowest, axis=0))  # Qhull may start at any corner


def _sample_convex_polygon(corners: Array, count: int, random: np.random.RandomState) -> Array:
    """Draw points uniformly, from a fan of triangles about the first corner."""
    first_sides = corners[1:-1] - corners[0]
    second_sides = corners[2:] - corners[0]
    areas = np.abs(first_sides[:, 0] * second_sides[:, 1] - first_sides[:, 1] * second_sides[:, 0])
    triangle = random.choice(len(areas), count, p=areas / areas.sum())
    weights = random.dirichlet(np.ones(3), count)
    along_first = weights[:, [0]] * first_sides[triangle]
    along_second = weights[:, [1]] * second_sides[triangle]
    return np.asarray(corners[0] + along_first + along_second)


class Folds(NamedTuple):
    """The fold and block of each place, and the geometric means of two distances."""

    of_places: Array
    blocks: Array
    held_out_distance: float  # from a place to the nearest of another fold
    target_distance: float  # from a target to the nearest place


class _Distances:
    """Nearest-neighbour distances, measured at a sample of the places and of the targets."""

    def __init__(self, places: Array, targets: Array, random: np.random.RandomState) -> None:
        self.places = places
        self.probes = random.permutation(len(places))[:_N_PROBES]
        self.extent = float(np.linalg.norm(np.ptp(places, axis=0)))
        tree = KDTree(places, balanced_tree=False)
        self.to_neighbours = tree.query(places[self.probes], 2)[0][:, 1]
        self.shortest = max(self.to_neighbours.min(), 1e-9 * self.extent)
        from_targets = tree.query(targets[:: 1 + len(targets) // _N_PROBES])[0]
        # A few targets at the data's own places must not draw the mean down without limit.
        floor = np.median(from_targets) / 4
        self.target_distance = self._geometric_mean(np.maximum(from_targets, floor))

    def measure(self, folds: Array, blocks: Array) -> Folds:
        """Return the folds with their held-out distance."""
        nearest = np.full(len(self.probes), np.inf)
        for fold in range(folds.max() + 1):
            tree = KDTree(self.places[folds == fold], balanced_tree=False)
            is_outside = folds[self.probes] != fold
            distances = tree.query(self.places[self.probes[is_outside]])[0]
            nearest[is_outside] = np.minimum(nearest[is_outside], distances)
        return Folds(folds, blocks, self._geometric_mean(nearest), self.target_distance)

    def _geometric_mean(self, distances: Array) -> float:
        return float(np.exp(np.log(np.maximum(distances, self.shortest)).mean()))


def spatial_folds(
    places: Array,
    targets: Array,
    n_folds: int,
    random: np.random.RandomState,
    has_class: Array | None = None,
) -> Folds:
    """Return folds of some distinct places, to suit predictions at some target points.

    ``has_class``, in shape (places, classes), says which classes were seen at each place. Each is
    then put in as many folds as the distance allows.
    """
    distances = _Distances(places, targets, random)
    candidates = _search_block_widths(distances, n_folds, random)
    candidates.sort(key=lambda folds: folds.held_out_distance)
    best = next(filter(_is_far_enough, candidates), candidates[-1])
    if has_class is None or not count_absences(best.of_places, has_class):
        return best

    def mismatch(folds: Folds) -> float:
        return float(abs(np.log(folds.held_out_distance / best.held_out_distance)))

    # The best blocks may hold a class in too few of them, so the other widths are tried too.
    stratified = [best]
    for candidate in candidates:
        of_places = spread_classes(candidate.of_places, candidate.blocks, has_class)
        folds = distances.measure(of_places, candidate.blocks)
        is_close = mismatch(folds) < np.log(_STRATIFIED_DISTANCE_RATIO)
        if is_close and _is_balanced(of_places, n_folds):
            stratified.append(folds)
    stratified.sort(key=mismatch)
    return min(stratified, key=lambda folds: count_absences(folds.of_places, has_class))


def _search_block_widths(
    distances: _Distances, n_folds: int, random: np.random.RandomState
) -> list[Folds]:
    """Return random folds, and the balanced ones that a bisection of the blocks' width meets."""
    places = distances.places
    single_places = np.arange(len(places))
    candidates = [distances.measure(_assign_folds(single_places, n_folds, random), single_places)]
    if _is_far_enough(candidates[0]):
        return candidates
    log_narrow = np.log(np.median(distances.to_neighbours) + distances.shortest)
    log_wide = np.log(distances.extent)
    for _ in range(_N_BISECTIONS):
        log_width = (log_narrow + log_wide) / 2
        blocks = blocks_of_width(places, np.exp(log_width), random)
        of_places = _assign_folds(blocks, n_folds, random)
        if not _is_balanced(of_places, n_folds):
            log_wide = log_width
            continue
        candidates.append(distances.measure(of_places, blocks))
        if _is_far_enough(candidates[-1]):
            log_wide = log_width
        else:
            log_narrow = log_width
    return candidates


def _is_far_enough(folds: Folds) -> bool:
    return folds.held_out_distance >= folds.target_distance


def _is_balanced(folds: Array, n_folds: int) -> bool:
    """Whether no fold is nearly empty, and none is nearer to all the places than to its share."""
    shares = np.bincount(folds, minlength=n_folds) / len(folds)
    return bool(shares.min() >= _LEAST_SHARE / n_folds and shares.max() <= (1 + 1 / n_folds) / 2)


def _assign_folds(blocks: Array, n_folds: int, random: np.random.RandomState) -> Array:
    """Return each place's fold. Blocks go whole, from the largest down, to the emptiest fold."""
    sizes = np.bincount(blocks)
    order = random.permutation(len(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")]
    fold_of_block = np.empty(len(sizes), np.int64)
    totals = np.zeros(n_folds)
    for block in order[:_N_LARGE_BLOCKS]:
        emptiest = totals.argmin()
        fold_of_block[block] = emptiest
        totals[emptiest] += sizes[block]
    small_blocks = order[_N_LARGE_BLOCKS:]
    fold_of_block[small_blocks] = np.arange(len(small_blocks)) % n_folds
    return np.asarray(fold_of_block[blocks])


def blocks_of_width(places: Array, width: float, random: np.random.RandomState) -> Array:
    """Return each place's Voronoi cell, about centres that lie at least half a width apart.

    Unlike the cells of a grid, such blocks seldom cut through a tight cluster.
    """
    cells = np.floor((places - places.min(axis=0)) / width + _GRID_OFFSET).astype(np.int64)
    strides = (cells.max() + 1) ** np.arange(cells.shape[1])
    _, cell_of_place = np.unique(cells @ strides, return_inverse=True)
    centres = centres_of(places, cell_of_place)
    centres = centres[random.permutation(len(centres))]
    too_close = KDTree(centres).query_pairs(width / 2, output_type="ndarray")[:, 1]
    _, nearest = KDTree(np.delete(centres, too_close, axis=0)).query(places)
    return np.unique(nearest, return_inverse=True)[1]
