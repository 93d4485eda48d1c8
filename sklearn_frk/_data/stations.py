"""Stations: the rows that were read at one place, at any time or depth."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Plane, Space
from .._geometry.folds import blocks_of_width, centres_of, distinct_rows, map_points
from .._utils.typing import Array
from .columns import Columns

_FEWEST_BOREHOLES = 6
_N_PROBES = 200
_GAP, _MOST_GROWTH = 4, 1.1  # over such a factor of distance, a station gains few more places


def horizontal(columns: Columns, X: Array) -> tuple[Space, Array]:
    """The space and the columns of the places. In a volume they are the pair that repeats most."""
    space = columns.geometry.space
    if not isinstance(space, Plane) or space.dimension < 3:
        return space, columns.coordinates[: space.dimension]
    pairs = [list(pair) for pair in combinations(range(3), 2)]
    counts = [len(distinct_rows(X[:, columns.coordinates[pair]])[0]) for pair in pairs]
    pair = pairs[np.argmin([count if count >= _FEWEST_BOREHOLES else np.inf for count in counts])]
    if counts[pairs.index(pair)] < 2:  # one borehole
        pair = pairs[np.argmax(counts)]
    return Plane(space.lower[pair], space.upper[pair], space.units[pair]), columns.coordinates[pair]


def stations_of(columns: Columns, X: Array) -> tuple[Array, Array]:
    """The centre of each station, and the number of each row's station.

    Places are one station if they differ by far less than the stations do, as GPS fixes may.
    """
    space, chosen = horizontal(columns, X)
    coordinates, place = distinct_rows(X[:, chosen])
    points = space.embed(coordinates)
    if (width := _station_width(points)) is None:
        return points, place
    station = blocks_of_width(points, width, np.random.RandomState(0))
    return centres_of(points, station), station[place]


def usual_distances(columns: Columns, X: Array) -> tuple[float, float]:
    """The median distances to the nearest row's place: from another row, and from the map."""
    space, chosen = horizontal(columns, X)
    coordinates, place = distinct_rows(X[:, chosen])
    points, probes = space.embed(coordinates), place[:: 1 + len(place) // _N_PROBES]
    tree, targets = KDTree(points), map_points(space, coordinates, np.random.RandomState(0))
    is_alone = np.bincount(place)[probes] == 1
    between = np.where(is_alone, tree.query(points[probes], [2])[0][:, 0], 0)
    return float(np.median(between)), float(np.median(tree.query(targets)[0]))


def _station_width(points: Array) -> float | None:
    """A distance that holds whole stations, at which Ripley's K has risen and levelled off."""
    probes = points[np.random.RandomState(0).permutation(len(points))[:_N_PROBES]]
    radii = np.linalg.norm(np.ptp(points, axis=0)) * 2.0 ** np.arange(-30, -3)
    pairs = KDTree(probes).count_neighbors(KDTree(points, balanced_tree=False), radii)
    inner, outer = pairs[:-2] / len(probes), pairs[2:] / len(probes)
    is_level = (inner > 1.5) & (outer < _MOST_GROWTH * inner)
    return float(_GAP * radii[is_level.argmax()]) if is_level.any() else None
