"""The coefficients of a course as a first-order autoregression, and offsets as independent."""

import numpy as np
from scipy.linalg import solveh_banded

from .._linalg import Cholesky, assemble
from .._utils.typing import Array, Matrix


class Autoregression:
    """At the parameters (log variance, log range in spacings), or at a log variance alone.

    As for a Matérn field, the correlation at the range is about 0.13.
    """

    def __init__(self, count: int, parameters: Array) -> None:
        self.variance = float(np.exp(parameters[0]))
        self.range = float(np.exp(parameters[1:]).sum())
        decay = 2 / self.range if self.range else 0.0
        rho, rest = (np.exp(-decay), -np.expm1(-2 * decay)) if decay else (0.0, 1.0)  # 1 − ρ²
        inner = np.ones(count)
        inner[[0, -1]] = 0
        self._bands = np.array([1 + inner * rho**2, np.full(count, -rho)]) / (rest * self.variance)
        self.log_determinant = float(count * parameters[0] + (count - 1) * np.log(rest))

        # The derivatives of the bands of K⁻¹, and of log |K|, in each parameter.
        by_rho = (
            np.array([2 * rho * inner, -np.ones(count)]) / self.variance + 2 * rho * self._bands
        )
        self._slopes = [-self._bands, by_rho * rho * decay / rest][: len(parameters)]
        by_range = -2 * (count - 1) * rho**2 * decay / rest
        self._determinant_slopes = np.array([count, by_range][: len(parameters)])

        own, later = np.arange(count), np.arange(1, count if decay else 0)
        self._rows = np.concatenate([own, later, later - 1])
        self._columns = np.concatenate([own, later - 1, later])
        self.precision = self._matrix(self._bands)

    def score(self, posterior: Cholesky, offset: int, spread: Array) -> Array:
        """The gradient of E log p(η), as for a Matérn field."""
        moment = posterior.inverse_at(self._rows + offset, self._columns + offset)
        moment = moment + np.einsum("ij,ij->i", spread[self._rows], spread[self._columns])
        traces = [self._on_links(slope) @ moment for slope in self._slopes]
        return np.asarray(-(self._determinant_slopes + traces) / 2)

    def responses(self, mean: Array) -> Array:
        """∂K K⁻¹ mean for each parameter, in shape (knots, parameters, fields)."""
        changes = (self._matrix(slope) @ mean for slope in self._slopes)
        return -np.stack([solveh_banded(self._bands, part, lower=True) for part in changes], axis=1)

    def _on_links(self, bands: Array) -> Array:
        band, place = np.abs(self._rows - self._columns), np.minimum(self._rows, self._columns)
        return np.asarray(bands[band, place])

    def _matrix(self, bands: Array) -> Matrix:
        return assemble(self._rows, self._columns, self._on_links(bands), bands.shape[1])
