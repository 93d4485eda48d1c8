"""The Matérn model's parameters as one vector.

The vector holds those of the errors, log b (one, or one for each resolution), each effect's
log variance and perhaps log range, and then each field's log variance, log range and anisotropy.
"""

from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from ..._basis.bisquare import Basis, Knots
from ..._basis.effects import AxisEffect
from ..._basis.mesh import Mesh
from ..._covariance import Covariance
from ..._covariance.anisotropy import stretches
from ..._data.observations import Observations
from ..._statistics.sufficient import Summariser
from ..._utils.typing import Array
from ..likelihood import Solution
from ..outcome import Settings
from .nugget_score import NuggetScore
from .penalties import STRETCH, LogParameters, Parameter

SMALLEST_NORMALISED_B = 0.9  # a normalised basis must reach the middle of each simplex


class ErrorParameters(Protocol):
    """The start of the vector, which says how y varies about Xβ + Sη: a nugget's, or a family's."""

    table: list[Parameter]
    floor: float  # the least variance
    near: float  # a first guess at the variance of the finest resolution, halved
    radius: float  # the farthest that a site's neighbours lie

    def jacobian(self, vector: Array) -> Array:
        """Of the parameters that ``score`` uses, in these."""

    def summariser(self, data: Observations, basis: Basis, with_slopes: bool) -> Summariser:
        """The statistics of a basis."""

    def solve(self, summariser: Summariser, covariance: Covariance, vector: Array) -> Solution:
        """The model at these parameters."""

    def score(self, solution: Solution, vector: Array) -> NuggetScore:
        """Their part in the derivatives."""


class ParameterSpace(LogParameters):
    """All the parameters of one model."""

    def __init__(
        self,
        observations: Observations,
        knots: Knots,
        meshes: list[Mesh],
        settings: Settings,
        errors: ErrorParameters,
    ) -> None:
        self.errors, self._settings, self._n_levels = errors, settings, len(meshes)
        variance, floor = observations.design.variance, errors.floor
        table = errors.table + _bandwidth_rows(knots, settings)
        self.b = slice(len(errors.table), len(table))
        self.effects: list[slice] = []
        for effect in knots.effects:
            first = len(table)
            start = (
                variance / 4 if isinstance(effect, AxisEffect) else min(variance, errors.near) / 10
            )
            table.append(Parameter(start, floor / 10, 1e6 * variance, 2.0, weight=1.0))
            if isinstance(effect, AxisEffect):
                span = effect.steps.sum()
                table.append(Parameter(len(effect) / 5, 0.3, 5 * span, max_step=1.0, spread=1.5))
            self.effects.append(slice(first, len(table)))
        self.fields: list[slice] = []
        # The coarsest field starts with all the variance, the finest with that of near pairs.
        variances = np.geomspace(variance, min(variance, 2 * errors.near), len(meshes))
        for mesh, start in zip(meshes, variances, strict=True):
            first = len(table)
            table.append(Parameter(start, floor / 10, 1e6 * variance, 2.0, weight=1.0))
            table.append(_range_row(mesh, observations.places.diameter, knots.normalised))
            if (
                mesh.dimension == knots.geometry.space.dimension
                and settings.anisotropy is not False
            ):
                table += [STRETCH] * len(stretches(mesh.dimension))
            self.fields.append(slice(first, len(table)))
        super().__init__(table, variance)

    def bandwidths(self, vector: Array) -> Array:
        """Each resolution's b; exactly the user's where it has not moved."""
        return np.resize(
            self._settings.b * np.exp(vector[self.b] - self.start[self.b]), self._n_levels
        )

    def jacobian(self, vector: Array) -> Array:
        """Of (log σδ², log σε², δ's others, each resolution's log b, the fields' own)."""
        of_b = np.eye(self._n_levels) if len(self._settings.b) > 1 else np.ones((self._n_levels, 1))
        of_errors = self.errors.jacobian(vector[: self.b.start])
        return np.asarray(block_diag(of_errors, of_b, np.eye(len(vector) - self.b.stop)))


def _bandwidth_rows(knots: Knots, settings: Settings) -> list[Parameter]:
    if not knots.normalised:
        return [
            Parameter(b, max(0.25, b / 15), max(4.0, 2 * b), max_step=0.35, spread=0.6)
            for b in settings.b
        ]
    # A factor's cost grows as b³ in the plane, and faster in a volume: large meshes get less room.
    size = len(knots) * (20 if knots.geometry.space.dimension == 3 else 1)
    highest = 2.3 if size < 20_000 else 1.8 if size < 60_000 else 1.55
    return [
        Parameter(b, SMALLEST_NORMALISED_B, highest, max_step=0.2, spread=0.4) for b in settings.b
    ]


def _range_row(mesh: Mesh, diameter: float, is_lattice: bool) -> Parameter:
    # A lattice cannot carry a range under two spacings: the estimate would describe its aliasing.
    # The user's knots are no discretisation, and may be as good as independent.
    shortest = mesh.spacing * (2 if is_lattice else 0.5)
    width = mesh.cell ** (1 / mesh.dimension)
    # Longer ranges are confounded with the trend, and would ruin the conditioning.
    longest = max(min(3 * diameter, 300 * width), 2 * shortest)
    start = np.clip(min(5 * width, diameter), shortest, longest)
    return Parameter(start, shortest, longest, max_step=1.0, spread=1.2)
