"""Parameters on a log scale, with their bounds and weak penalties.

The penalties are unit-free, and each weighs about as much as one observation. They keep a small
sample's estimates off the boundaries, where intervals would collapse.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array


class Parameter(NamedTuple):
    """A positive quantity, which is estimated through its logarithm."""

    start: float
    lowest: float
    highest: float
    max_step: float  # the longest step in its log
    spread: float = np.inf  # of a normal penalty on its log, about the start
    weight: float = 0.0  # of the penalty for a variance
    is_anisotropy: bool = False


STRETCH = Parameter(1.0, np.exp(-3), np.exp(3), max_step=0.6, spread=1.0, is_anisotropy=True)


class LogParameters:
    """Several parameters as one vector of logarithms, and each array indexed like it."""

    def __init__(self, table: list[Parameter], variance: float) -> None:
        start, lowest, highest, self.max_steps, spreads, self._weights, flags = np.array(table).T
        self.start = np.log(start)
        self.bounds = np.log(
            np.column_stack([np.minimum(lowest, start), np.maximum(highest, start)])
        )
        self.is_anisotropy, self.is_variance = flags > 0, self._weights > 0
        self._variance, self._precisions = variance, spreads**-2.0

    def penalty(self, vector: Array) -> tuple[float, Array, Array]:
        """Its value, its gradient, and the diagonal of its curvature.

        A standard deviation σ gets weight × (log(σ/s) − σ/s), where s² is the variance of y.
        """
        offset = vector - self.start
        log_ratio = np.where(self.is_variance, vector - np.log(self._variance), 0) / 2
        ratio = np.exp(log_ratio)
        value = self._weights @ (log_ratio - ratio) - self._precisions @ offset**2 / 2
        gradient = self._weights * (1 - ratio) / 2 - self._precisions * offset
        # Near zero, the likelihood's opposing pull has a curvature that its information lacks.
        curvature = self._weights * np.maximum(ratio / 4, (1 - ratio) / 2) + self._precisions
        return float(value), gradient, curvature
