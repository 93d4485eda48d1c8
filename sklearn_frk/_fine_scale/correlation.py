"""The Matérn correlation of δ, and the conditionals that approximate Cov(δ + ε)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._covariance.anisotropy import exponential
from .._utils.typing import Array
from . import kernels

SMOOTHNESSES = (0.5, 1.5, 2.5)


@dataclass(frozen=True)
class Correlation:
    """A Matérn function of the chord, which falls to about 0.13 at the range."""

    range: float
    smoothness: float
    stretch: Array  # the coordinates of log H, where |H| = 1; none if isotropic
    axes: Array  # the directions in which H is given, as columns

    @property
    def degree(self) -> int:
        """Of the polynomial that multiplies the exponential."""
        return int(self.smoothness)

    @property
    def anisotropy(self) -> Array:
        """H."""
        return exponential(self.stretch, self.axes.shape[1])[0]

    @property
    def steepest(self) -> float:
        """The most that a unit of distance counts for in the kernels' coordinates."""
        return float(np.linalg.norm(self._scaling, 2))

    def places(self, points: Array, variance: Array | float, noise: Array | float = 0.0) -> Array:
        """Points with the variances of δ and ε there, in the form that the kernels take."""
        places = np.zeros((len(points), 5))
        for axis, row in zip(points.T, self._scaling, strict=True):  # alike for equal points
            places[:, : len(row)] += axis[:, None] * row
        places[:, kernels.DEVIATION], places[:, kernels.NOISE] = np.sqrt(variance), noise
        return places

    def covariances(self, first: Array, second: Array) -> Array:
        """Of δ between two lists of places."""
        matrix = np.empty((len(first), len(second)))
        kernels.fill_covariances(first, second, self.degree, matrix)
        return matrix

    def conditionals(
        self, places: Array, neighbours: Array, with_slopes: bool = False
    ) -> tuple[Array, Array]:
        """The coefficients of A on the neighbours, and their derivatives if asked for.

        Those are in log σδ², log σε², the log range and each coordinate of log H.
        """
        stretches = self._stretches if with_slopes else np.zeros((0, 3, 3))
        rows = np.zeros(neighbours.shape)
        slopes = np.zeros((with_slopes * (2 + len(stretches)), *rows.shape))
        kernels.fill_conditionals(places, neighbours, self.degree, stretches, rows, slopes)
        return rows, slopes

    @cached_property
    def _shrinking(self) -> Array:
        """H^(−1/2)."""
        return exponential(-self.stretch / 2, self.axes.shape[1])[0]

    @cached_property
    def _scaling(self) -> Array:
        change = self.axes @ (self._shrinking - np.eye(len(self._shrinking))) @ self.axes.T
        return np.asarray(
            (np.eye(len(change)) + change) * np.sqrt(8 * self.smoothness) / self.range
        )

    @cached_property
    def _stretches(self) -> Array:
        """The derivatives of the squared scaled distance, as quadratic forms in the offset."""
        _, slopes = exponential(self.stretch, self.axes.shape[1])
        frame = np.zeros((3, self.axes.shape[1]))
        frame[: len(self.axes)] = self.axes @ self._shrinking
        return np.concatenate([-2 * np.eye(3)[None], -frame @ slopes @ frame.T])
