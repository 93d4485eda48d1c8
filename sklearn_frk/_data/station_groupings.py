"""Stations: the rows that were read at one place, at any time or depth."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Plane, Space
from .._geometry.spatial_folds import blocks_of_width, centres_of, distinct_rows, map_points
from .._utils.typing import Array
from .columns import Columns

_FEWEST_BOREHOLES = 6
_N_PROBES = 200
_FEWEST_IN_GROUP = 1.5  # the mean number of places within a group's radius of a place
_MOST_GROWTH = 1.25  # of the pairs within a distance, when it doubles; along a line it is over 4/3


class Places(NamedTuple):
    """The distinct horizontal positions of some rows."""

    space: Space  # of one or two dimensions
    columns: Array  # of X, that hold the positions
    coordinates: Array
    points: Array  # those coordinates, embedded
    of_rows: Array  # the number of each row's place

    @classmethod
    def of(cls, columns: Columns, X: Array) -> "Places":
        space, chosen = place_columns(columns, X)
        coordinates, of_rows = distinct_rows(X[:, chosen])
        return cls(space, chosen, coordinates, space.embed(coordinates), of_rows)

    def map_points(self, random: np.random.RandomState) -> Array:
        """Points that are spread evenly over the places' convex hull."""
        return map_points(self.space, self.coordinates, random)


def place_columns(columns: Columns, X: Array) -> tuple[Space, Array]:
    """The space of the horizontal positions, and the columns of X that hold them.

    In a volume they are the pair of coordinates with the fewest distinct values, as of boreholes.
    """
    space = columns.geometry.space
    if not isinstance(space, Plane) or space.dimension < 3:
        return space, columns.coordinates[: space.dimension]
    pairs = [list(pair) for pair in combinations(range(3), 2)]
    counts = [len(distinct_rows(X[:, columns.coordinates[pair]])[0]) for pair in pairs]
    pair = pairs[np.argmin([count if count >= _FEWEST_BOREHOLES else np.inf for count in counts])]
    if counts[pairs.index(pair)] < 2:  # one borehole
        pair = pairs[np.argmax(counts)]
    return Plane(space.lower[pair], space.upper[pair], space.units[pair]), columns.coordinates[pair]


def station_groupings(columns: Columns, X: Array) -> list[tuple[Array, Array]]:
    """Ways to group the rows, from fine to coarse: the stations' centres, and each row's station.

    The first is by exact places. Others join tight groups of places, such as a station's GPS fixes.
    """
    places = Places.of(columns, X)
    points = places.points
    groupings = [(points, places.of_rows)]
    for radius in _group_radii(points):
        station = blocks_of_width(points, 2 * radius, np.random.RandomState(0))
        groupings.append((centres_of(points, station), station[places.of_rows]))
    return groupings


def usual_distances(columns: Columns, X: Array) -> tuple[float, float]:
    """The median horizontal distance to the nearest row: from the rows, and from the map."""
    places = Places.of(columns, X)
    points = places.points
    probes = places.of_rows[:: 1 + len(X) // _N_PROBES]
    tree = KDTree(points)
    targets = places.map_points(np.random.RandomState(0))
    is_alone = np.bincount(places.of_rows)[probes] == 1
    to_other_place, _ = tree.query(points[probes], k=[2])
    from_rows = np.where(is_alone, to_other_place[:, 0], 0)
    from_map, _ = tree.query(targets)
    return float(np.median(from_rows)), float(np.median(from_map))


def _group_radii(points: Array) -> Array:
    """The distances that hold tight groups: those at which Ripley's K has risen and levels off."""
    probes = points[np.random.RandomState(0).permutation(len(points))[:_N_PROBES]]
    radii = np.linalg.norm(np.ptp(points, axis=0)) * 2.0 ** np.arange(-30, -3)
    pairs = KDTree(probes).count_neighbors(KDTree(points, balanced_tree=False), radii)
    is_level = (pairs[:-1] > _FEWEST_IN_GROUP * len(probes)) & (
        pairs[1:] < _MOST_GROWTH * pairs[:-1]
    )
    starts_plateau = is_level & ~np.append(False, is_level[:-1])
    return np.asarray(radii[1:][starts_plateau])
