"""The lasting offsets of stations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._data.surface import VarianceSurface
from ..._parameters import Parameter, Scales, Values
from ..._solver.solution import Block
from ..._utils.typing import Array, Sharing, Tree, Variances
from .axis_effect import Autoregression
from .term import RowsAt, Term

_MOST_STATIONS = 10_000
# Shares of the sites whose place is read more than once.
_LEAST_REPEATED_SHARE = 0.1  # up to this, there are no stations
_NETWORK_SHARE = 0.5  # from this on, a place that is read only once is a station too
_SAME_PLACE = 1e-6  # of the region's width


@dataclass(frozen=True)
class Stations(Term):
    """An independent N(0, σ²) offset, constant in time, at each place that is read repeatedly."""

    points: Array  # without the time
    tolerance: float

    name = "stations"

    @classmethod
    def of(cls, sites: Sites) -> "Stations | None":
        """The stations, if any: all places if most sites share one, or else those that repeat."""
        points = _point_places(sites)
        distinct, counts = np.unique(points, axis=0, return_counts=True)
        share = counts[counts > 1].sum() / max(len(points), 1)
        if share < _NETWORK_SHARE or len(distinct) > _MOST_STATIONS:
            distinct = distinct[counts > 1]
        if share <= _LEAST_REPEATED_SHARE or not 2 < len(distinct) <= _MOST_STATIONS:
            return None
        return cls(distinct, _SAME_PLACE * float(np.ptp(sites.points[:, :-1], axis=0).max()))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def balls(self) -> tuple[Array, float]:
        return self.points, self.tolerance

    @cached_property
    def _tree(self) -> Tree:
        return KDTree(self.points)

    def entries(self, points: Array) -> tuple[Array, Array]:
        if not len(self):
            return np.zeros((0, len(points)), np.intp), np.zeros((0, len(points)))
        chords, found = self._tree.query(points[:, :-1], distance_upper_bound=self.tolerance)
        return np.minimum(found, len(self) - 1)[None], np.isfinite(chords)[None].astype(float)

    def parameters(self, scales: Scales) -> list[Parameter]:
        start = min(scales.variance, scales.near) / 10
        return [Parameter.variance(self.name, start, scales.variance, scales.term_floor)]

    def block(self, values: Values, local_variance: VarianceSurface | None) -> Block:
        return Autoregression(np.full(len(self) - 1, np.inf), self.name, values)

    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        """The variance of the offset at a place that is not a station."""
        shared = Sharing(tuple(range(basis.knots.geometry.dimension - 1)), is_white=True)
        is_station = self.entries(at.points)[1].sum(axis=0)
        return {shared: values["stations.variance"] * (1 - is_station)}

    def for_data(self, observations: Observations, n_columns: int) -> "Stations":
        """The new data's stations. If too few places repeat, every place is taken for one."""
        found = Stations.of(observations.sample)
        if found is not None:
            return found
        distinct = np.unique(_point_places(observations.sample), axis=0)
        if not 1 < len(distinct) <= _MOST_STATIONS:
            raise ValueError(
                "The covariance has an offset for each station, but these rows are of no network "
                f"of 2 to {_MOST_STATIONS:,} stations. Estimate theirs, with covariance='matern'."
            )
        return replace(self, points=distinct)


def _point_places(sites: Sites) -> Array:
    """The places of the sites that are points, not areas."""
    places = sites.points[:, :-1]
    if sites.supports is None:
        return places
    return np.asarray(places[sites.supports.shapes == 0])
