"""The coefficients of an effect as an autoregression at uneven steps, or as independent."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import solveh_banded

from ..._linalg import Cholesky, assemble
from ..._utils.typing import Array, Matrix


class Autoregression:
    """The block of K of an Ornstein–Uhlenbeck process, at a term's variance and any range.

    As for a Matérn field, the correlation at the range is about 0.13. Without a range, the
    coefficients are independent.
    """

    def __init__(self, steps: Array, term: str, values: Mapping[str, float]) -> None:
        self.names: tuple[str, ...] = (f"{term}.variance", f"{term}.range")[: len(values)]
        parameters = np.log([values[name] for name in self.names])
        count, self.variance = len(steps) + 1, float(np.exp(parameters[0]))
        self.range = float(np.exp(parameters[1:]).sum())
        decay = np.minimum(2 * steps / self.range, 300) if self.range else np.full(len(steps), 300)
        rho, rest = np.exp(-decay), -np.expm1(-2 * decay)  # 1 − ρ²
        self._bands = self._in_bands(rho**2 / rest, -rho / rest)
        self._bands[0] += 1 / self.variance
        self.log_determinant = float(count * parameters[0] + np.log(rest).sum())

        # The derivatives of the bands of K⁻¹, and of log |K|, in each parameter.
        change = rho * decay / rest**2
        by_range = self._in_bands(2 * rho * change, -(1 + rho**2) * change)
        self._slopes = [-self._bands, by_range][: len(parameters)]
        of_determinant = [count, -2 * np.sum(rho**2 * decay / rest)]
        self._determinant_slopes = np.array(of_determinant[: len(parameters)])

        own, later = np.arange(count), np.arange(1, count if self.range else 0)
        self.links = np.r_[own, later, later - 1], np.r_[own, later - 1, later]
        self.precision = self._matrix(self._bands)

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        rows, columns = self.links
        moment = posterior.inverse_at(rows + offset, columns + offset)
        moment = moment + np.einsum("ij,ij->i", left[rows], right[columns])
        traces = [self._on_links(slope) @ moment for slope in self._slopes]
        return np.asarray(-(self._determinant_slopes + traces) / 2)

    def responses(self, mean: Array) -> Array:
        changes = (self._matrix(slope) @ mean for slope in self._slopes)
        return -np.stack([solveh_banded(self._bands, part, lower=True) for part in changes], axis=1)

    def _in_bands(self, at_ends: Array, between: Array) -> Array:
        """The bands of a tridiagonal matrix, to which each step adds a symmetric 2 × 2 block."""
        diagonal = np.append(at_ends, 0) + np.append(0, at_ends)
        return np.asarray(np.array([diagonal, np.append(between, 0)]) / self.variance)

    def _on_links(self, bands: Array) -> Array:
        band, column = np.abs(np.subtract(*self.links)), np.minimum(*self.links)
        return np.asarray(bands[band, column])

    def _matrix(self, bands: Array) -> Matrix:
        return assemble(*self.links, self._on_links(bands), bands.shape[1])
