"""Columns of S beside the bisquares: an effect along time or height, and stations' offsets."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Geometry
from .._utils.typing import Array, Tree

# Each knot of an axis is linked to every other column of S. These bound the number of such links.
_LINKS_PER_SITE, _MOST_LINKS = 64, 10_000_000
_MOST_HEIGHT_KNOTS = 512  # beside a time, these are all linked to each other as well
_WIDEST_READ = 2.6  # in spacings; no reading lies inside a wider interval
# In spacings from the last reading, the knots across a gap and beyond each end.
_STEPS_OUTWARDS = np.append([1, 2, 3], np.round(4 * 1.7 ** np.arange(60)))
_MOST_STATIONS = 10_000


@dataclass(frozen=True)
class AxisEffect:
    """A function of time or height that all places share, and that is linear between its knots."""

    axis: int  # counted back from the last coordinate, which is −1
    knots: Array
    spacing: float  # the usual distance between knots amid the readings
    margin: float  # so many spacings beyond the last knot, the function has faded to zero

    def __len__(self) -> int:
        return len(self.knots)

    @property
    def steps(self) -> Array:
        """The distance from each knot to the next, in spacings."""
        return np.diff(self.knots) / self.spacing

    def entries(self, points: Array) -> tuple[Array, Array]:
        """The columns that each point meets, and their values, in shape (2, points)."""
        below, onwards, kept = self._locate(points)
        return np.array([below, below + 1]), np.array([1 - onwards, onwards]) * kept

    def absence(self, points: Array, correlation_range: float) -> Array:
        """The share of the variance that S misses, beyond the knots and between distant ones."""
        below, onwards, kept = self._locate(points)
        steps = self.steps[below]
        unshared = -np.expm1(-2 * steps / correlation_range) * (steps > _WIDEST_READ)
        return np.asarray(1 - kept**2 + 2 * onwards * (1 - onwards) * unshared)

    def depends_on(self, dimension: int) -> tuple[int, ...]:
        """The coordinates along which the effect varies."""
        return (dimension + self.axis,)

    def _locate(self, points: Array) -> tuple[Array, Array, Array]:
        """Each point's knot below, its share of the way to the next, and what fading leaves."""
        values = points[:, self.axis]
        position = np.interp(values, self.knots, np.arange(len(self)))
        below = np.minimum(position.astype(np.int32), len(self) - 2)
        beyond = np.abs(values - values.clip(*self.knots[[0, -1]])) / self.spacing
        return below, position - below, np.maximum(1 - beyond / self.margin, 0)


@dataclass(frozen=True)
class Stations:
    """An offset that lasts, at each point that was read at several times."""

    points: Array  # without the time
    tolerance: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def steps(self) -> Array:
        """Stations are independent, as if infinitely far apart."""
        return np.full(len(self) - 1, np.inf)

    @cached_property
    def _tree(self) -> Tree:
        return KDTree(self.points)

    def entries(self, points: Array) -> tuple[Array, Array]:
        """Each point's station, and 1 if it has one, in shape (1, points)."""
        chords, found = self._tree.query(points[:, :-1], distance_upper_bound=self.tolerance)
        return np.minimum(found, len(self) - 1)[None], np.isfinite(chords)[None].astype(float)

    def absence(self, points: Array, correlation_range: float) -> Array:
        """The share of the variance that S misses, which is all of it away from the stations."""
        return np.asarray(1 - self.entries(points)[1][0])

    def depends_on(self, dimension: int) -> tuple[int, ...]:
        """The coordinates along which the effect varies."""
        return tuple(range(dimension - 1))


Effect: TypeAlias = AxisEffect | Stations


def effects_for(
    geometry: Geometry, sample: Array, is_point: Array, n_sites: int, n_knots: int
) -> list[Effect]:
    """An effect for each further axis, then any stations, from a sample. An area is no station."""
    effects: list[Effect] = []
    if "time" in geometry.further and len(stations := _stations(sample[is_point, :-1])) > 2:
        effects.append(Stations(stations, 1e-6 * float(np.ptp(sample[:, :-1], axis=0).max())))
    links = min(_LINKS_PER_SITE * n_sites, _MOST_LINKS)
    affordable = min(links / (n_knots + sum(map(len, effects))), n_sites / 2)
    for axis in range(-1, -1 - len(geometry.further), -1):
        most = affordable if axis == -1 else min(2 * np.sqrt(n_sites), _MOST_HEIGHT_KNOTS)
        effects.insert(0, _along(axis, np.unique(sample[:, axis]), most))
    return effects


def _along(axis: int, distinct: Array, most: float) -> AxisEffect:
    """A knot at each distinct value, or at the first in each cell if those are too many."""
    usual = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    width = usual / 1e3
    while True:
        spacing = max(width, usual)
        # No round multiple of the usual step lies on a cell's edge.
        _, firsts = np.unique((distinct - distinct[0]) / width // 1.0000371, return_index=True)
        knots = _across_gaps(distinct, distinct[firsts], spacing)
        if len(knots) <= max(most, 4):
            break
        width = max(1.13 * width, usual / 8)
    span = np.ptp(knots) / spacing
    beyond = spacing * _STEPS_OUTWARDS[: max(_STEPS_OUTWARDS.searchsorted(span / 2.01), 4)]
    knots = np.concatenate([knots[0] - beyond[::-1], knots, knots[-1] + beyond])
    return AxisEffect(axis, knots, spacing, float(beyond[-1] / spacing))


def _across_gaps(distinct: Array, knots: Array, spacing: float) -> Array:
    """The knots, with more that close each run of values and thin out from there into its gaps."""
    gaps = np.flatnonzero(np.diff(distinct) > 1.51 * spacing)
    starts, ends = distinct[gaps, None], distinct[gaps + 1, None]
    steps = spacing * _STEPS_OUTWARDS
    fits = steps < (ends - starts) / 2 - 0.51 * spacing
    inside = (starts + steps)[fits], (ends - steps)[fits], (starts + ends) / 2
    knots = np.unique(np.concatenate([knots, distinct[-1:], starts, ends, *inside], axis=None))
    return np.asarray(knots[np.append(True, np.diff(knots) > 1e-4 * spacing)])


def _stations(points: Array) -> Array:
    """All the distinct points of a fixed network; beside moving instruments, those that repeat."""
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    share = counts[counts > 1].sum() / max(len(points), 1)
    if share < 0.5 or len(distinct) > _MOST_STATIONS:
        distinct = distinct[counts > 1]
    return distinct if share > 0.1 and len(distinct) <= _MOST_STATIONS else distinct[:0]
