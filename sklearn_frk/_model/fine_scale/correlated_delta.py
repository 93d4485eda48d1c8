"""The Matérn δ as a part of the model: its parameters, and the accumulator that suits the data.

The correlation function itself is in ``matern_correlation``, and the likelihood in ``vecchia``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._parameters import Parameter, Values, anisotropy_parameters
from ..._utils.typing import Array
from .delta import Accumulator, serves
from .matern_correlation import Correlation, structure_name
from .ordering import NeighbourRule
from .vecchia import CorrelatedAccumulator, ExactAccumulator, OrderedSites
from .vecchia_in_tiles import TiledAccumulator

FIT_NEIGHBOURS = 10  # that a site is conditioned on
# The sites that δ is kriged from, by its smoothness. In a rough field, near ones screen the rest.
KRIGING_NEIGHBOURS = {0.5: 16, 1.5: 32, 2.5: 32}
_ELONGATION_BOUNDS = (np.exp(-5), np.exp(5))


@dataclass(frozen=True)
class Structure:
    """What is not estimated of one of δ's structures."""

    smoothness: float
    shape: str = "matern"
    azimuth: float = 0.0
    dip: float = 0.0
    plunge: float = 0.0

    def rotation(self, dimension: int) -> Array:
        """The turned axes as columns, by GSLIB's three angles in degrees."""
        if dimension < 2 or not (self.azimuth or self.dip or self.plunge):
            return np.eye(dimension)
        angles = -self.azimuth, self.dip, self.plunge
        matrix = Rotation.from_euler("ZXY", angles, degrees=True).as_matrix()
        return np.asarray(matrix[:dimension, :dimension])


@dataclass(frozen=True)
class MaternFineScale:
    """A correlated δ, which is one Matérn structure unless a Variogram gives others.

    Each has a variance, a range, an elongation for each further axis, and log H.
    """

    structures: tuple[Structure, ...]
    axes: Array  # the directions in which H is given, as columns
    neighbours: NeighbourRule
    n_kriging: int  # the number of sites that δ is kriged from at a target
    shares_factors: bool = False  # whether nearby targets are kriged from the very same sites

    @classmethod
    def like(
        cls, correlation: Correlation, radius: float, has_areas: bool = False
    ) -> "MaternFineScale":
        """A δ with this correlation's smoothness and axes, and the default neighbour counts."""
        neighbours = NeighbourRule(correlation, radius, FIT_NEIGHBOURS)
        # Means over areas are smooth, however rough δ is.
        smoothness = max(KRIGING_NEIGHBOURS) if has_areas else correlation.smoothness
        n_kriging = KRIGING_NEIGHBOURS[smoothness]
        return cls((Structure(correlation.smoothness),), correlation.axes, neighbours, n_kriging)

    @property
    def radius(self) -> float:
        return self.neighbours.radius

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
        terms = list(map(structure_name, range(len(self.structures))))
        total = sum(values[f"{term}.variance"] for term in terms)
        first, *nested = (
            Correlation(
                values[f"{term}.range"],
                structure.smoothness,
                _logs(values, f"{term}.stretch"),
                self.axes @ structure.rotation(self.axes.shape[1]),
                _logs(values, f"{term}.elongation"),
                self.neighbours.scales.height,
                structure.shape,
                values[f"{term}.variance"] / total if len(terms) > 1 else 1.0,
            )
            for term, structure in zip(terms, self.structures, strict=True)
        )
        return replace(first, nested=tuple(nested)) if nested else first

    def accumulator(
        self, observations: Observations, basis: Basis, with_slopes: bool, last: Accumulator | None
    ) -> Accumulator:
        if observations.is_tiled:
            return TiledAccumulator.of(observations, self.neighbours, basis, with_slopes, last)
        is_exact = self.shares_factors and self.n_kriging >= observations.totals.n_sites
        if is_exact and not observations.family:
            ordered = OrderedSites.of(observations, self.neighbours)
            return ExactAccumulator(observations, ordered, basis, with_slopes, {})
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
