"""The Matérn model's parameters as one vector: layout, start, bounds and weak penalties.

The vector holds the log of the nugget at a usual site (of its unknown part, if σε² is given),
the logit of the share of σε² in it, log b (one, or one for each resolution), and then each
field's log variance, log range and anisotropy.

The penalties are unit-free, and each weighs about as much as one observation. They keep a small
sample's estimates off the boundaries, where intervals would collapse.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._basis.bisquare import Knots
from ..._basis.mesh import Mesh
from ..._covariance.field import stretches
from ..._data.observations import Observations
from ..._statistics.sufficient import Nugget
from ..._utils.typing import Array
from ..outcome import NUGGET_FLOOR, Settings
from ..semivariogram import ShortLags

NUGGET, SHARE = 0, 1
SMALLEST_NORMALISED_B = 0.9  # a normalised basis must reach the middle of each simplex


class Parameter(NamedTuple):
    """A positive quantity, which is estimated through its logarithm."""

    start: float
    lowest: float
    highest: float
    max_step: float  # the longest step in its log
    spread: float = np.inf  # of a normal penalty on its log, about the start
    weight: float = 0.0  # of the penalty for a variance


class ParameterSpace:
    """All the parameters of one model, each array indexed like the vector."""

    def __init__(
        self,
        observations: Observations,
        knots: Knots,
        meshes: list[Mesh],
        settings: Settings,
        lags: ShortLags,
    ) -> None:
        self._settings, self._n_levels = settings, len(meshes)
        self._variance, self._usual_v = observations.design.variance, observations.totals.usual_v
        floor = max(NUGGET_FLOOR, 1e-13 * observations.totals.n_sites) * self._variance
        near = max(lags.semivariance(lags.local_beta) * self._usual_v[1], floor)

        table = self._nugget_rows(lags, near, floor) + _bandwidth_rows(knots, settings)
        self.b = slice(2, len(table))
        self.fields: list[slice] = []
        # The coarsest field starts with all the variance, the finest with that of near pairs.
        variances = np.geomspace(self._variance, min(self._variance, 2 * near), len(meshes))
        for mesh, variance in zip(meshes, variances, strict=True):
            first = len(table)
            table.append(Parameter(variance, floor / 10, 1e6 * self._variance, 2.0, weight=1.0))
            table.append(_range_row(mesh, observations.footprint.diameter, knots.normalised))
            if mesh.dimension == knots.geometry.dimension and settings.anisotropy is not False:
                stretch = Parameter(1.0, np.exp(-3), np.exp(3), max_step=0.6, spread=1.0)
                table += [stretch] * len(stretches(mesh.dimension))
            self.fields.append(slice(first, len(table)))

        start, lowest, highest, self.max_steps, spreads, self._weights = np.array(table).T
        self.start = np.log(start)
        self.bounds = np.log(
            np.column_stack([np.minimum(lowest, start), np.maximum(highest, start)])
        )
        self._precisions = spreads**-2.0
        self.is_anisotropy = np.zeros(len(table), dtype=bool)
        for run in self.fields:
            self.is_anisotropy[run.start + 2 : run.stop] = True

    def bandwidths(self, vector: Array) -> Array:
        """Each resolution's b; exactly the user's where it has not moved."""
        return np.resize(
            self._settings.b * np.exp(vector[self.b] - self.start[self.b]), self._n_levels
        )

    def nugget(self, vector: Array) -> Nugget:
        """σδ² and σε²."""
        size, (v_fine, v_noise) = np.exp(vector[NUGGET]), self._usual_v
        if self._settings.noise_variance is not None:
            return Nugget(size / v_fine, self._settings.noise_variance)
        return Nugget(size * expit(-vector[SHARE]) / v_fine, size * expit(vector[SHARE]) / v_noise)

    def jacobian(self, vector: Array) -> Array:
        """Of (log σδ², log σε², each resolution's log b, the fields' own) in the vector."""
        n_own, share = len(vector) - self.b.stop, expit(vector[SHARE])
        jacobian = np.zeros((2 + self._n_levels + n_own, len(vector)))
        is_known = self._settings.noise_variance is not None
        jacobian[:2, :2] = [[1, 0], [0, 0]] if is_known else [[1, -share], [1, 1 - share]]
        jacobian[2:-n_own, self.b] = np.eye(self._n_levels) if len(self._settings.b) > 1 else 1
        jacobian[-n_own:, -n_own:] = np.eye(n_own)
        return jacobian

    def penalty(self, vector: Array) -> tuple[float, Array, Array]:
        """Its value, its gradient, and the diagonal of its curvature.

        A standard deviation σ gets weight × (log(σ/s) − σ/s), where s² is the variance of y.
        """
        offset = vector - self.start
        log_ratio = np.where(self._weights > 0, vector - np.log(self._variance), 0) / 2
        ratio = np.exp(log_ratio)
        value = self._weights @ (log_ratio - ratio) - self._precisions @ offset**2 / 2
        gradient = self._weights * (1 - ratio) / 2 - self._precisions * offset
        # Near zero, the likelihood's opposing pull has a curvature that its information lacks.
        curvature = self._weights * np.maximum(ratio / 4, (1 - ratio) / 2) + self._precisions
        return float(value), gradient, curvature

    def _nugget_rows(self, lags: ShortLags, near: float, floor: float) -> list[Parameter]:
        noise = lags.noise_variance(lags.local_beta) * self._usual_v[1]
        size = max(noise, near / 4)
        share = np.clip(noise / size, 0.02, 0.9)
        if self._settings.noise_variance is not None:
            size = max(size - self._settings.noise_variance * self._usual_v[1], size / 10)
        return [
            Parameter(max(size, floor), floor, 1e4 * self._variance, max_step=2.0, weight=1 / 3),
            Parameter(share / (1 - share), 1e-8, 1e6, max_step=1.5, spread=2.0),
        ]


def _bandwidth_rows(knots: Knots, settings: Settings) -> list[Parameter]:
    if not knots.normalised:
        return [
            Parameter(b, max(0.25, b / 15), max(4.0, 2 * b), max_step=0.35, spread=0.6)
            for b in settings.b
        ]
    # A factor's cost grows as b³ in the plane, and faster in a volume: large meshes get less room.
    size = len(knots) * (20 if knots.geometry.dimension == 3 else 1)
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
