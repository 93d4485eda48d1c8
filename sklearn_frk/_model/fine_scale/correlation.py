"""The Matérn correlation of δ, at points and averaged over areas, with Vecchia's conditionals."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from ..._data.design import Design
from ..._utils.typing import Array
from ..anisotropy import exponential
from ..parameters import stretch_names
from . import kernels

SMOOTHNESSES = (0.5, 1.5, 2.5)


@dataclass(frozen=True)
class Height:
    """A covariate along which δ also varies, as it often does with the height of the ground."""

    covariate: int  # its index among the covariates
    scale: float  # how much of it counts as a unit of distance


@dataclass(frozen=True, eq=False)
class Correlation:
    """A Matérn function of the chord, which falls to about 0.13 at the range."""

    range: float
    smoothness: float
    stretch: Array  # the coordinates of log H, where |H| = 1; none if isotropic
    axes: Array  # the directions in which H is given, as columns
    # For each further axis, the log of the range along it over that in space.
    elongations: Array = field(default_factory=lambda: np.zeros(0))
    height: Height | None = None  # the last of those axes, if it is a covariate

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Correlation) and all(
            np.array_equal(getattr(self, part.name), getattr(other, part.name))
            for part in fields(self)
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters of the correlation, in the order of its derivatives."""
        elongations = (f"delta.elongation {i}" for i in range(len(self.elongations)))
        return "delta.range", *elongations, *stretch_names("delta", len(self.stretch))

    @property
    def degree(self) -> int:
        """The degree of the polynomial that multiplies the exponential."""
        return int(self.smoothness)

    @property
    def anisotropy(self) -> Array:
        """The anisotropy matrix H."""
        return exponential(self.stretch, self.axes.shape[1])[0]

    @property
    def n_limited(self) -> int:
        """The number of spatial coordinates, to which the search radius applies; 0 if all are."""
        return len(self.axes) * bool(len(self.elongations))

    @property
    def steepest(self) -> float:
        """The largest ratio of a distance in packed coordinates to one in the search's."""
        in_space = self._scaling[: len(self.axes), : len(self.axes)]
        return float(max(np.linalg.norm(in_space, 2), np.sqrt(8 * self.smoothness) / self.range))

    def points(self, design: Design, points: Array, table: Array) -> Array:
        """The points with any height appended, from a table that begins with the regressors."""
        if self.height is None:
            return points
        heights = table[:, : design.rank] @ design.to_covariates[:, self.height.covariate]
        return np.column_stack([points, heights / self.height.scale])

    def for_search(self, points: Array, is_stretched: bool = False) -> Array:
        """Scale the further axes of points to the range in space, and undo H too if asked."""
        if is_stretched:
            return np.asarray(points @ self._scaling * (self.range / np.sqrt(8 * self.smoothness)))
        if not len(self.elongations):
            return points
        return np.asarray(points / np.exp(np.append(np.zeros(len(self.axes)), self.elongations)))

    def pack(self, points: Array, variance: Array | float, noise: Array | float = 0.0) -> Array:
        """Rows of (deviation of δ, variance of ε, scaled coordinates), as the kernels take."""
        packed = np.zeros((len(points), kernels.COORDINATES + len(self._scaling)))
        for axis, row in zip(points.T, self._scaling, strict=True):  # equal points round equally
            packed[:, kernels.COORDINATES :] += axis[:, None] * row
        packed[:, kernels.DEVIATION], packed[:, kernels.NOISE] = np.sqrt(variance), noise
        return packed

    def covariances(self, first: Array, second: Array) -> Array:
        """The covariance matrix of δ between two sets of packed rows."""
        matrix = np.empty((len(first), len(second)))
        kernels.fill_covariances(first, second, self.degree, matrix)
        return matrix

    def conditionals(
        self, packed: Array, neighbours: Array, with_slopes: bool = False
    ) -> tuple[Array, Array]:
        """The coefficients of A on the neighbours, and their derivatives if asked for.

        The derivatives are in log σδ², log σε² and then the logs of ``parameter_names``.
        """
        stretches = self.stretches if with_slopes else np.zeros((0, 0, 0))
        rows = np.zeros(neighbours.shape)
        slopes = np.zeros((with_slopes * (2 + len(stretches)), *rows.shape))
        kernels.fill_conditionals(packed, neighbours, self.degree, stretches, rows, slopes)
        return rows, slopes

    @cached_property
    def _inverse_root(self) -> Array:
        """The matrix H^(−1/2)."""
        return exponential(-self.stretch / 2, self.axes.shape[1])[0]

    @cached_property
    def _scaling(self) -> Array:
        change = self.axes @ (self._inverse_root - np.eye(len(self._inverse_root))) @ self.axes.T
        shape = np.diag(np.append(np.ones(len(change)), np.exp(-self.elongations)))
        shape[: len(change), : len(change)] += change
        return np.asarray(shape * np.sqrt(8 * self.smoothness) / self.range)

    @cached_property
    def stretches(self) -> Array:
        """The derivatives of the squared scaled distance, as quadratic forms in the offset."""
        _, slopes = exponential(self.stretch, self.axes.shape[1])
        units = np.eye(len(self._scaling))
        frame = units[:, : len(self.axes)] @ self.axes @ self._inverse_root
        further = units[len(self.axes) :, :, None] * units[len(self.axes) :, None, :]
        return np.concatenate([-2 * units[None], -2 * further, -frame @ slopes @ frame.T])
