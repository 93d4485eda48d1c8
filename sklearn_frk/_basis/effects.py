"""Columns of S beside the bisquares: a course along a further axis, and stations' offsets."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Geometry
from .._utils.typing import Array, Tree

_MOST_COURSE_KNOTS = 512  # each is linked to every other column
_MOST_STATIONS = 10_000


@dataclass(frozen=True)
class Course:
    """A function of time or height that all places share, linear between even knots."""

    axis: int  # counted back from the last coordinate, which is −1
    start: float
    spacing: float
    count: int
    margin: int  # knots beyond the data at each end; as far again, the function fades to zero

    def __len__(self) -> int:
        return self.count

    def entries(self, points: Array) -> tuple[Array, Array]:
        """Its columns that each point meets, and their values, in shape (2, points)."""
        position = ((points[:, self.axis] - self.start) / self.spacing).clip(0, self.count - 1)
        below = np.minimum(position.astype(np.int32), self.count - 2)
        values = np.array([below + 1 - position, position - below])
        return np.array([below, below + 1]), values * np.sqrt(1 - self.absence(points))

    def absence(self, points: Array) -> Array:
        """The share of its variance that S misses at each point."""
        position = (points[:, self.axis] - self.start) / self.spacing
        beyond = np.abs(position - position.clip(0, self.count - 1))
        return np.asarray(1 - np.maximum(1 - beyond / self.margin, 0) ** 2)

    def depends_on(self, dimension: int) -> tuple[int, ...]:
        """Which coordinates."""
        return (dimension + self.axis,)


@dataclass(frozen=True)
class Stations:
    """An offset that lasts, at each point that was read at several times."""

    points: Array  # without the time
    tolerance: float

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> Tree:
        return KDTree(self.points)

    def entries(self, points: Array) -> tuple[Array, Array]:
        """Each point's station, and 1 if it has one, in shape (1, points)."""
        chords, found = self._tree.query(points[:, :-1], distance_upper_bound=self.tolerance)
        return np.minimum(found, len(self) - 1)[None], np.isfinite(chords)[None].astype(float)

    def absence(self, points: Array) -> Array:
        """1 where there is no station."""
        return np.asarray(1 - self.entries(points)[1][0])

    def depends_on(self, dimension: int) -> tuple[int, ...]:
        """Which coordinates."""
        return tuple(range(dimension - 1))


Effect: TypeAlias = Course | Stations


def effects_for(geometry: Geometry, sample: Array, is_point: Array, n_sites: int) -> list[Effect]:
    """A course for each further axis, then any stations, from a sample. An area is no station."""
    axes = range(-len(geometry.further), 0)
    effects: list[Effect] = [_course(axis, sample[:, axis], n_sites) for axis in axes]
    if "time" in geometry.further and len(stations := _stations(sample[is_point, :-1])) > 2:
        effects.append(Stations(stations, 1e-6 * float(np.ptp(sample[:, :-1], axis=0).max())))
    return effects


def _course(axis: int, values: Array, n_sites: int) -> Course:
    """A knot at each step of the readings, but at most 2 √n knots."""
    distinct = np.unique(values)
    span = np.ptp(distinct) or 1.0
    steps = span / np.median(np.diff(distinct)) if len(distinct) > 1 else 1
    intervals = round(min(steps, 2 * np.sqrt(n_sites), _MOST_COURSE_KNOTS))
    spacing, margin = float(span / intervals), 4 + intervals // 12
    start = float(distinct[0] - margin * spacing)
    return Course(axis, start, spacing, intervals + 1 + 2 * margin, margin)


def _stations(points: Array) -> Array:
    """All the distinct points of a fixed network; beside moving instruments, those that repeat."""
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    share = counts[counts > 1].sum() / max(len(points), 1)
    if share < 0.5 or len(distinct) > _MOST_STATIONS:
        distinct = distinct[counts > 1]
    return distinct if share > 0.1 and len(distinct) <= _MOST_STATIONS else distinct[:0]
