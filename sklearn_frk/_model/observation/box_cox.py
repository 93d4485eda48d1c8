"""Readings that are normal after a power transform: ``family="box_cox"``."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from ..._utils.typing import Array
from .base import LinearPredictor, NonlinearObservation
from .distributions import Distribution, StudentT, TransformedNormal, standardised
from .families import normal_quadrature

BOX_COX = "box_cox"
_LEAST_POWER = 1e-3  # a smaller one is all but the log, and would lose digits
_LEAST_UNSHIFTED = 0.25  # a smaller power would put zeros far below all other readings


@dataclass(frozen=True)
class BoxCox(NonlinearObservation):
    """z = f + ε, where z = y^power, or log y for a power of 0. A low power first adds ``offset``.

    y is censored at zero, so a zero stands for the whole lower tail of z. In training its z is
    lowered by ``gap``.
    """

    power: float
    offset: float = 0.0  # positive only if some training readings are zero
    largest: float = 1.0  # the largest training reading
    gap: float = 0.0
    v_noise: float = 1.0  # of a new reading: one over the mean weight of the distinct rows
    smearing: float = 1.0  # multiplies the mean response, to remove the bias of totals

    def __call__(self, y: Array) -> Array:
        """The transform z of training readings."""
        return np.asarray(self._power_of(y + self._offset) - self.gap * (y == 0))

    def inverse(self, z: Array) -> Array:
        """The reading y at each z. Beyond the largest training reading, y is linear in z."""
        top, slope = self._top
        if self.power < _LEAST_POWER:
            y = np.exp(np.minimum(z, top))
        else:
            y = np.clip(z, 0, top) ** (1 / self.power)
        return np.asarray(np.maximum(y - self._offset, 0) + slope * np.maximum(z - top, 0))

    def largest_z(self, y: Array) -> Array:
        """The largest z whose reading is at most y."""
        with np.errstate(divide="ignore"):
            z = self._power_of(np.clip(y, 0, self.largest) + self._offset)
        return np.where(y < 0, -np.inf, z + np.maximum(y - self.largest, 0) / self._top[1])

    def log_slope(self, y: Array) -> Array:
        """The logarithm of dz/dy, at positive readings."""
        factor = 1.0 if self.power < _LEAST_POWER else self.power
        exponent = -1.0 if self.power < _LEAST_POWER else self.power - 1
        return np.asarray(
            np.log(factor) + exponent * np.log(np.minimum(y, self.largest) + self._offset)
        )

    def linearised(self, y: Array, exposure: Array) -> Array:
        return self(y)

    def transferable(self) -> "BoxCox":
        return BoxCox(self.power)

    def response(self, values: Array, noise: Array) -> Array:
        return self._mean_amount(values, self.v_noise * noise[:, None])

    def inverse_response(self, limits: Array, f: LinearPredictor) -> Array:
        """Bisect within eight standard deviations of the mean of f."""
        values, step = f.mean[:, None], 4 * np.sqrt(f.variance)[:, None] + 1e-9
        for _ in range(28):
            values = values + np.where(self.response(values, f.noise) <= limits, step, -step)
            step = step / 2
        return values

    def moments(self, f: LinearPredictor, with_variance: bool) -> tuple[Array, Array]:
        mean = self._mean_amount(f.mean, f.variance + self.v_noise * f.noise)
        if not with_variance:
            return mean, np.zeros(len(mean))
        nodes, weights = normal_quadrature(6, 25)
        values = self.response(f.mean[:, None] + np.outer(f.variance**0.5, nodes), f.noise)
        return mean, (values - (values @ weights)[:, None]) ** 2 @ weights

    def readings(
        self, f: LinearPredictor, exposure: Array, parameters: Mapping[str, float]
    ) -> Distribution:
        return _BoxCoxReadings(self, f.mean, f.variance + self.v_noise * f.noise)

    def areal_readings(
        self, means: Array, exposure: Array, parameters: Mapping[str, float]
    ) -> Distribution:
        raise ValueError(
            "With family='box_cox', a reading is taken at a point, so include_noise=True needs "
            "points. Leave it out, for the distribution of the mean over a polygon or a line."
        )

    def _mean_amount(self, mean: Array, variance: Array) -> Array:
        """E y, where z is normal with this mean and variance."""
        std, rule = np.sqrt(variance), zip(*normal_quadrature(6, 49), strict=True)
        return np.asarray(self.smearing * sum(w * self.inverse(mean + z * std) for z, w in rule))

    @property
    def _offset(self) -> float:
        return self.offset if self.power < _LEAST_UNSHIFTED else 0.0

    @property
    def _top(self) -> tuple[Array, Array]:
        """The value of z at the largest reading, and dy/dz there."""
        top = self._power_of(largest := np.asarray(self.largest + self._offset))
        return top, largest if self.power < _LEAST_POWER else largest / top / self.power

    def _power_of(self, y: Array) -> Array:
        return np.asarray(np.log(y) if self.power < _LEAST_POWER else y**self.power)


class _BoxCoxReadings(TransformedNormal):
    """The distribution of new readings y, whose transform z is normal."""

    def __init__(self, transform: BoxCox, mean: Array, variance: Array) -> None:
        super().__init__(mean, variance, transform.inverse, transform.largest_z)
        self._transform, self._z = transform, StudentT(mean, np.sqrt(variance))

    def log_density(self, y: Array) -> Array:
        z = self._transform.largest_z(y)
        log_slope = self._transform.log_slope(np.where(y > 0, y, 1))
        at_zero = log_ndtr(standardised(z, self._z.mean, self._z.std))
        return np.where(y > 0, self._z.log_density(z) + log_slope, at_zero)
