"""The power of an amount that is taken to be Gaussian, and the way back to the amount."""

from dataclasses import dataclass

import numpy as np

from ..._utils.typing import Array

BOX_COX = "box_cox"
_LEAST_POWER = 1e-3  # a smaller one is all but the log, and would lose digits
_LEAST_UNSHIFTED = 0.25  # a smaller power would put zeros far below all other readings


@dataclass(frozen=True)
class BoxCox:
    """The transform z = y^power, or log y for a power of 0. A low power first adds ``shift``.

    Any z below that of zero is read as zero. So a reading of zero stands for a whole tail of z,
    and is put ``gap`` further down.
    """

    power: float
    shift: float  # 0, unless some readings are zero
    largest: float  # the largest training reading
    gap: float = 0.0
    v_noise: float = 1.0  # of a new reading: one over the mean weight of the distinct rows
    smearing: float = 1.0  # multiplies the expected amounts

    def __call__(self, y: Array) -> Array:
        """Transform amounts."""
        return np.asarray(self._raised(y + self._offset) - self.gap * (y == 0))

    def inverse(self, z: Array) -> Array:
        """Transform back. Beyond the largest reading the curve is unknown, and goes on straight."""
        top = self._raised(largest := np.asarray(self.largest + self._offset))
        if self.power < _LEAST_POWER:
            y, slope = np.exp(np.minimum(z, top)), largest
        else:
            y, slope = np.clip(z, 0, top) ** (1 / self.power), largest / top / self.power
        return np.asarray(np.maximum(y - self._offset, 0) + slope * np.maximum(z - top, 0))

    @property
    def _offset(self) -> float:
        return self.shift if self.power < _LEAST_UNSHIFTED else 0.0

    def _raised(self, y: Array) -> Array:
        return np.asarray(np.log(y) if self.power < _LEAST_POWER else y**self.power)
