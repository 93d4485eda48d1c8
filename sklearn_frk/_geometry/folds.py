"""Folds of places, in which a held-out place is as far from the rest as the map's places are.

The aim is that of Linnenbrink, Milà, Ludwig and Meyer (2024). Places are gathered into blocks,
whole blocks are dealt to the folds, and the blocks are the smallest that give that distance.
Distances are compared by the mean of their logarithms, to which a few very close neighbours matter.
"""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._utils.typing import Array
from .plane import Plane
from .sphere import Sphere

_N_PROBES = 2000  # places at which a mean distance is measured
_N_BISECTIONS = 6


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """The distinct rows in lexical order, and which of them each row is."""
    order = np.lexsort(values.T[::-1])
    opens = np.append(True, np.any(np.diff(values[order], axis=0) != 0, axis=1))
    which = np.empty(len(order), dtype=np.int64)
    which[order] = np.cumsum(opens) - 1
    return values[order[opens]], which


def map_points(space: Plane | Sphere, coordinates: Array, random: np.random.RandomState) -> Array:
    """Points that are spread evenly over the convex hull of some coordinates."""
    flat = space.unwrap(coordinates)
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


def spatial_folds(
    places: Array, targets: Array, n_folds: int, random: np.random.RandomState
) -> Array:
    """The fold of each of some distinct places, to suit predictions at some target points."""
    alone, extent = np.arange(len(places)), float(np.linalg.norm(np.ptp(places, axis=0)))
    tree, probes = KDTree(places, balanced_tree=False), random.permutation(len(places))[:_N_PROBES]
    nearest = tree.query(places[probes], 2)[0][:, 1]
    least = max(nearest.min(), 1e-9 * extent)
    goal = np.log(np.maximum(tree.query(targets[:: 1 + len(targets) // _N_PROBES])[0], least))

    def is_far_enough(folds: Array) -> bool:
        distances = distances_to_folds(places, folds, places[probes])
        distances[np.arange(len(probes)), folds[probes]] = np.inf
        return bool(np.log(np.maximum(distances.min(axis=1), least)).mean() >= goal.mean())

    best = dealt(alone, n_folds, random)
    if is_far_enough(best):
        return best
    low, high, is_met = np.log(np.median(nearest) + least), np.log(extent), False
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        folds = dealt(_blocks_of_width(places, np.exp(middle), random), n_folds, random)
        sizes = np.bincount(folds, minlength=n_folds)
        if sizes.min() == 0 or sizes.max() > len(places) * (1 + 1 / n_folds) / 2:
            high = middle  # the folds would be too uneven
        elif is_far_enough(folds):
            best, high, is_met = folds, middle, True
        else:
            best, low = best if is_met else folds, middle
    return best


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


def _blocks_of_width(places: Array, width: float, random: np.random.RandomState) -> Array:
    """The number of each place's nearest centre, among some that lie at least half a width apart.

    Unlike the cells of a grid, such blocks seldom cut through a tight cluster.
    """
    cells = np.floor((places - places.min(axis=0)) / width + 0.382).astype(np.int64)
    _, cell = np.unique(cells @ (cells.max() + 1) ** np.arange(cells.shape[1]), return_inverse=True)
    centres = np.column_stack([np.bincount(cell, axis) / np.bincount(cell) for axis in places.T])
    centres = centres[random.permutation(len(centres))]
    too_close = KDTree(centres).query_pairs(width / 2, output_type="ndarray")[:, 1]
    nearest = KDTree(np.delete(centres, too_close, axis=0)).query(places)[1]
    return np.unique(nearest, return_inverse=True)[1]
