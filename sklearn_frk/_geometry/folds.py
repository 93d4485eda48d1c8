"""Folds of places, in which a held-out place is as far from the rest as the map's places are.

The aim is that of Linnenbrink, Milà, Ludwig and Meyer (2024). Places are gathered into blocks,
whole blocks are dealt to the folds, and the blocks are the smallest that give that distance.
Distances are compared by the mean of their logarithms, to which a few very close neighbours matter.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._utils.typing import Array
from .plane import Plane
from .sphere import Sphere

_N_PROBES = 2000  # places at which a mean distance is measured
_N_BISECTIONS = 6
_LEAST_SHARE = 0.1  # of an equal part of the places, that a fold must hold
_MOST_STRAYS, _STRAY_WIDTHS = 3, 2  # at each end of an axis, and beyond the range of the rest


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """The distinct rows in lexical order, and which of them each row is."""
    order = np.lexsort(values.T[::-1])
    opens = np.append(True, np.any(np.diff(values[order], axis=0) != 0, axis=1))
    which = np.empty(len(order), dtype=np.int64)
    which[order] = np.cumsum(opens) - 1
    return values[order[opens]], which


def centres_of(points: Array, group: Array) -> Array:
    """The mean of the points in each group."""
    sums = np.column_stack([np.bincount(group, axis) for axis in points.T])
    return np.asarray(sums / np.bincount(group)[:, None])


def map_points(space: Plane | Sphere, coordinates: Array, random: np.random.RandomState) -> Array:
    """Points that are spread evenly over the convex hull of some places, but for strays."""
    flat = _without_strays(space.unwrap(coordinates))
    if isinstance(space, Sphere):  # true longitudes again, but with no jump among the places
        flat[:, 0] += space.meridian
    extent = np.where(np.ptp(flat, axis=0) > 0, np.ptp(flat, axis=0), 1)
    try:
        corners = flat[ConvexHull((flat - flat.min(axis=0)) / extent).vertices]
    except (QhullError, ValueError):  # the places lie on a line
        ends = flat[np.lexsort(flat.T)[[0, -1]]]
        return space.embed(ends[0] + random.random_sample((_N_PROBES, 1)) * (ends[1] - ends[0]))
    corners = np.roll(corners, -np.lexsort(corners.T)[0], axis=0)  # Qhull may start at any
    first, second = corners[1:-1] - corners[0], corners[2:] - corners[0]
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    triangle = random.choice(len(areas), 2 * _N_PROBES, p=areas / areas.sum())
    shares = random.dirichlet(np.ones(3), len(triangle))
    drawn = corners[0] + shares[:, :1] * first[triangle] + shares[:, 1:2] * second[triangle]
    if isinstance(space, Sphere):  # a square degree shrinks towards the poles
        cosines = np.cos(np.radians(drawn[:, 1]))
        drawn = drawn[random.random_sample(len(drawn)) * cosines.max() <= cosines]
    return space.embed(drawn[:_N_PROBES])


def _without_strays(flat: Array) -> Array:
    """Drop the few places that lie far beyond all the others, as a mistyped coordinate does."""
    count = min(_MOST_STRAYS, len(flat) // 20)
    low, high = np.partition(flat, [count, -1 - count], axis=0)[[count, -1 - count]]
    margin = _STRAY_WIDTHS * np.max(high - low)
    return np.asarray(flat[np.all((low - margin <= flat) & (flat <= high + margin), axis=1)])


class Folds(NamedTuple):
    """The fold of each place, and the geometric means of two distances to the nearest place."""

    of_places: Array
    held_out_distance: float  # from a place to those of the other folds
    target_distance: float


def spatial_folds(
    places: Array, targets: Array, n_folds: int, random: np.random.RandomState
) -> Folds:
    """Folds of some distinct places, to suit predictions at some target points."""
    alone, extent = np.arange(len(places)), float(np.linalg.norm(np.ptp(places, axis=0)))
    tree, probes = KDTree(places, balanced_tree=False), random.permutation(len(places))[:_N_PROBES]
    nearest = tree.query(places[probes], 2)[0][:, 1]
    least = max(nearest.min(), 1e-9 * extent)

    def usual(distances: Array) -> float:
        return float(np.exp(np.log(np.maximum(distances, least)).mean()))

    def measured(folds: Array) -> Folds:
        distances = distances_to_folds(places, folds, places[probes])
        distances[np.arange(len(probes)), folds[probes]] = np.inf
        return Folds(folds, usual(distances.min(axis=1)), goal)

    to_targets = tree.query(targets[:: 1 + len(targets) // _N_PROBES])[0]
    # A few targets at the data's own places must not draw the mean logarithm down without limit.
    goal = usual(np.maximum(to_targets, np.median(to_targets) / 4))
    tried = [measured(dealt(alone, n_folds, random))]
    if tried[0].held_out_distance >= goal:
        return tried[0]
    low, high = np.log(np.median(nearest) + least), np.log(extent)
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        folds = dealt(blocks_of_width(places, np.exp(middle), random), n_folds, random)
        shares = np.bincount(folds, minlength=n_folds) / len(places)
        is_even = shares.min() >= _LEAST_SHARE / n_folds and shares.max() <= (1 + 1 / n_folds) / 2
        if is_even:
            tried.append(measured(folds))
        is_too_near = is_even and tried[-1].held_out_distance < goal
        low, high = (middle, high) if is_too_near else (low, middle)
    tried.sort(key=lambda each: each.held_out_distance)
    return next((each for each in tried if each.held_out_distance >= goal), tried[-1])


def dealt(blocks: Array, n_folds: int, random: np.random.RandomState) -> Array:
    """The fold of each place. Blocks go whole, from the largest down, to the emptiest fold."""
    sizes = np.bincount(blocks)
    order = random.permutation(len(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")]
    folds, totals = np.empty(len(sizes), np.int64), np.zeros(n_folds)
    for block in order[:_N_PROBES]:
        folds[block] = totals.argmin()
        totals[folds[block]] += sizes[block]
    rest = order[_N_PROBES:]  # these are small, so they may go in turn
    folds[rest] = np.arange(len(rest)) % n_folds
    return np.asarray(folds[blocks])


def distances_to_folds(places: Array, folds: Array, points: Array) -> Array:
    """The distance from each point to the nearest place of each fold."""
    trees = (KDTree(places[folds == fold], balanced_tree=False) for fold in range(folds.max() + 1))
    return np.column_stack([tree.query(points)[0] for tree in trees])


def blocks_of_width(places: Array, width: float, random: np.random.RandomState) -> Array:
    """The number of each place's nearest centre, among some that lie at least half a width apart.

    Unlike the cells of a grid, such blocks seldom cut through a tight cluster.
    """
    cells = np.floor((places - places.min(axis=0)) / width + 0.382).astype(np.int64)
    _, cell = np.unique(cells @ (cells.max() + 1) ** np.arange(cells.shape[1]), return_inverse=True)
    centres = centres_of(places, cell)
    centres = centres[random.permutation(len(centres))]
    too_close = KDTree(centres).query_pairs(width / 2, output_type="ndarray")[:, 1]
    nearest = KDTree(np.delete(centres, too_close, axis=0)).query(places)[1]
    return np.unique(nearest, return_inverse=True)[1]
