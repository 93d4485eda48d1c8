"""The Matérn δ as a part of the model: its parameters, and the accumulator that suits the data.

The correlation function itself is in ``matern_correlation``, and the likelihood in ``vecchia``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._parameters import Parameter, Values, anisotropy_parameters
from ..._utils.typing import Array
from .delta import Accumulator, serves
from .matern_correlation import Correlation
from .ordering import NeighbourRule
from .vecchia import CorrelatedAccumulator, OrderedSites
from .vecchia_in_tiles import TiledAccumulator

FIT_NEIGHBOURS = 10  # that a site is conditioned on
# The sites that δ is kriged from, by its smoothness. In a rough field, near ones screen the rest.
KRIGING_NEIGHBOURS = {0.5: 16, 1.5: 32, 2.5: 32}
_ELONGATION_BOUNDS = (np.exp(-5), np.exp(5))


@dataclass(frozen=True)
class MaternFineScale:
    """A Matérn δ, with a variance, a range, an elongation for each further axis, and log H."""

    smoothness: float
    axes: Array  # the directions in which H is given, as columns
    neighbours: NeighbourRule
    n_kriging: int  # the number of sites that δ is kriged from at a target
    azimuth: float = 0.0  # the degrees by which the first two of those directions are turned

    @classmethod
    def like(
        cls, correlation: Correlation, radius: float, has_areas: bool = False
    ) -> "MaternFineScale":
        """A δ with this correlation's smoothness and axes, and the default neighbour counts."""
        neighbours = NeighbourRule(correlation, radius, FIT_NEIGHBOURS)
        # Means over areas are smooth, however rough δ is.
        smoothness = max(KRIGING_NEIGHBOURS) if has_areas else correlation.smoothness
        n_kriging = KRIGING_NEIGHBOURS[smoothness]
        return cls(correlation.smoothness, correlation.axes, neighbours, n_kriging)

    @property
    def radius(self) -> float:
        return self.neighbours.radius

    @property
    def rotation(self) -> Array:
        """The matrix that rotates ``axes`` by the azimuth."""
        rotation = np.eye(self.axes.shape[1])
        angle = np.radians(self.azimuth)
        if angle and len(rotation) > 1:
            rotation[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        return rotation

    def shape_parameters(self, length: float, bounds: tuple[float, float]) -> list[Parameter]:
        """The parameters of the correlation, with the range starting at ``length``."""
        elongations = [
            Parameter.near(f"delta.elongation {i}", 1.0, _ELONGATION_BOUNDS, spread=2.0)
            for i in range(len(self.neighbours.scales.elongations))
        ]
        return [
            Parameter.near("delta.range", length, bounds, spread=1.2),
            *elongations,
            *anisotropy_parameters("delta", self.axes.shape[1]),
        ]

    def correlation(self, values: Values) -> Correlation:
        stretch = _logs(values, "delta.stretch")
        elongations = _logs(values, "delta.elongation")
        axes = self.axes @ self.rotation
        length = values["delta.range"]
        height = self.neighbours.scales.height
        return Correlation(length, self.smoothness, stretch, axes, elongations, height)

    def accumulator(
        self, observations: Observations, basis: Basis, with_slopes: bool, last: Accumulator | None
    ) -> Accumulator:
        if observations.is_tiled:
            return TiledAccumulator.of(observations, self.neighbours, basis, with_slopes, last)
        if not isinstance(last, CorrelatedAccumulator) or last.ordered.rule is not self.neighbours:
            ordered = OrderedSites.of(observations, self.neighbours)
            return CorrelatedAccumulator(observations, ordered, basis, with_slopes, {})
        if serves(last, observations, basis, with_slopes):
            return last
        ordered = last.ordered
        if last.observations is not observations:
            ordered = ordered._replace(sites=observations.gathered())
        # A site's mean of the row terms' columns changes with the weights of its rows.
        has_row_terms = sparse.issparse(observations.totals.contrasts.basis_squares)
        may_have_moved = has_row_terms and observations.family
        is_same = last.basis.is_same(basis) and last.with_slopes == with_slopes
        kept = last.kept if is_same and not may_have_moved else {}
        return CorrelatedAccumulator(observations, ordered, basis, with_slopes, kept)


def _logs(values: Values, prefix: str) -> Array:
    """The logarithms of the parameters whose names have a prefix, in the order of the names."""
    return np.log([values[name] for name in sorted(values) if name.startswith(prefix)])
