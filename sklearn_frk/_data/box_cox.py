"""The power of an amount that is taken to be Gaussian, and the way back to the amount."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array

BOX_COX = "box_cox"
_LEAST_POWER = 1e-3  # a smaller one is all but the log, and would lose digits


@dataclass(frozen=True)
class BoxCox:
    """The transform z = y^power, or z = log(y + shift) for a power of 0.

    Any z below that of zero is read as zero. So a reading of zero stands for a whole tail of z,
    and is put ``gap`` further down.
    """

    power: float
    shift: float  # zero unless some readings are
    largest: float  # reading
    gap: float = 0.0

    def __call__(self, y: Array) -> Array:
        """Transform amounts."""
        z = np.log(y + self.shift) if self.power < _LEAST_POWER else y**self.power
        return np.asarray(z - self.gap * (y == 0))

    def inverse(self, z: Array) -> Array:
        """Transform back. Beyond the largest reading the curve is unknown, and goes on straight."""
        if self.power < _LEAST_POWER:
            top, slope = np.log(self.largest + self.shift), self.largest + self.shift
            y = np.maximum(np.exp(np.minimum(z, top)) - self.shift, 0)
        else:
            top, slope = self.largest**self.power, self.largest ** (1 - self.power) / self.power
            y = np.clip(z, 0, top) ** (1 / self.power)
        return np.asarray(y + slope * np.maximum(z - top, 0))
