"""The effects of their own that the readings which look like gross errors are given.

Such an effect has so large a variance that its reading informs nothing else. A spike cannot be
told from a mistake, so at its own site the process is as uncertain as the disagreement.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Geometry
from .._observation.contamination import Contamination
from .._utils.typing import Array, Sharing, Variances


@dataclass(frozen=True)
class SuspectEffects:
    """The variances at the suspects' sites and places, and their part in new readings."""

    sites: Array
    site_variances: Array
    places: Array  # whose readings disagree over time or height, as a station's may
    place_variances: Array
    tolerance: float  # within which points are the same
    contamination: Contamination

    def without_places(self) -> "SuspectEffects":
        """Only the suspects' part in new readings."""
        none = np.zeros(0)
        sites = self.sites[:0].copy()
        places = self.places[:0].copy()
        return SuspectEffects(sites, none, places, none, self.tolerance, self.contamination)

    def variances(self, geometry: Geometry, points: Array) -> Variances:
        """The variance that these effects add at some points."""
        places = geometry.places(points)
        at_sites = self._at(self.sites, self.site_variances, points)
        at_places = self._at(self.places, self.place_variances, places)
        variances = {Sharing(tuple(range(geometry.space.dimension))): at_places}
        by_site = Sharing(tuple(range(geometry.dimension)))
        variances[by_site] = variances.get(by_site, 0) + at_sites
        return variances

    def _at(self, known: Array, variances: Array, points: Array) -> Array:
        _, found = KDTree(known).query(points, distance_upper_bound=self.tolerance)
        return np.asarray(np.append(variances, 0)[found])
