"""Robust kriging of each row from other stations, so that a station cannot confirm itself."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._geometry.spatial_folds import centres_of
from ..._utils.typing import Array
from ..nearest_kriging import N_NEAREST, N_PROBES, NearestKriging, drop_self, robust_std

_FEWEST_STATIONS = 10


@dataclass
class BetweenStations(NearestKriging):
    """Kriging from one row of each nearby station, the closest in time or depth."""

    centres: Array = field(kw_only=True)
    stations: Array = field(kw_only=True)  # the number of each row's station

    @classmethod
    def like(cls, kriging: NearestKriging, centres: Array, stations: Array) -> "BetweenStations":
        """The same rows, grouped into stations with these centres."""
        return cls(
            kriging.points,
            kriging.v_noise,
            kriging.v_fine,
            kriging.trusted,
            centres=centres,
            stations=stations,
        )

    @cached_property
    def sizes(self) -> Array:
        """The number of rows at each station."""
        return np.bincount(self.stations)

    @property
    def is_network(self) -> bool:
        """Whether some station has several rows, and there are enough others to judge it by."""
        return len(self.sizes) >= _FEWEST_STATIONS and self.sizes.max() > 1

    def station_is_mostly_in(self, rows: Array, share: float = 0.5) -> Array:
        """For every row, whether its station has several rows, and over a share are in ``rows``."""
        counts = np.bincount(self.stations[rows], minlength=len(self.sizes))
        return np.asarray((counts > share * self.sizes) & (self.sizes > 1))[self.stations]

    def far_from_median(self, values: Array, n_std: float) -> Array:
        """The rows that are over ``n_std`` standard deviations from nearby stations' median."""
        std = robust_std(self._from_median(values, self.probes()))
        if std == 0:
            return np.zeros(0, int)
        return np.flatnonzero(np.abs(self.rough_errors(values)).max(axis=1) > n_std * std)

    def probes(self, count: int = N_PROBES) -> Array:
        """Return ``count`` trusted rows, of which each station has an equal share."""
        rows = self._in_order
        stations = self.stations[self._in_order]
        ends = np.cumsum(1 / np.bincount(stations)[stations])
        return np.asarray(rows[ends.searchsorted(ends[-1] * (np.arange(count) + 0.5) / count)])

    def nearest(self, rows: Array, count: int = N_NEAREST) -> Array:
        """For each row, the closest trusted row of each of the nearest other stations."""
        count = min(count, len(self._known) - 1)
        own, which = np.unique(self.stations[rows], return_inverse=True)
        near = self._known[self._tree.query(self.centres[own], count + 1)[1]]
        near = drop_self(own, near)[which]
        keys = self._keys[self._in_order]
        wanted = near + (self._keys[rows] - self.stations[rows])[:, None]
        midpoints = (keys[1:] + keys[:-1]) / 2
        return np.asarray(self._in_order[midpoints.searchsorted(wanted)])

    def rough_errors(self, values: Array) -> Array:
        """Each row less the median of its neighbours, or 0 if its station has no other row."""
        errors = np.zeros(values.shape)
        rows = np.flatnonzero(self.sizes[self.stations] > 1)
        errors[rows] = self._from_median(values, rows)
        return errors

    def _from_median(self, values: Array, rows: Array) -> Array:
        """Some rows less the median of the three nearest other stations."""
        return np.asarray(values[rows] - np.median(values[self.nearest(rows, 3)], axis=1))

    @cached_property
    def _keys(self) -> Array:
        """Keys that sort the rows by station, and then by time or depth.

        The whole part is the station. The fraction is the coordinate that varies most within
        stations, scaled to at most 1/4 so that a key is always nearest to those of its own station.
        """
        within = self.points - centres_of(self.points, self.stations)[self.stations]
        along = self.points[:, within.var(axis=0).argmax()]
        return np.asarray(self.stations + (along - along.min()) / (4 * np.ptp(along) or 1))

    @cached_property
    def _in_order(self) -> Array:
        """The trusted rows, sorted by their keys."""
        return np.asarray(self.trusted[self._keys[self.trusted].argsort(kind="stable")])

    @cached_property
    def _known(self) -> Array:
        """The stations that have a trusted row."""
        return np.flatnonzero(np.bincount(self.stations[self.trusted]))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres[self._known], balanced_tree=False)
