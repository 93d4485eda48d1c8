"""Named parameters, with their bounds and weak penalties.

The penalties are unit-free, and each weighs about as much as one observation. They keep a small
sample's estimates off the boundaries, where intervals would collapse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .anisotropy import stretches

_MOST_VARIANCE = 1e6  # times that of y
_MOST_OF_LOG = 50.0


@dataclass(frozen=True)
class Parameter:
    """A positive quantity, which is estimated through its logarithm unless it is held.

    Its name is that of a term, a dot, and the quantity, as in ``"delta.range"``.
    """

    name: str
    value: float
    max_step: float = 0.0  # the longest step in its log; zero holds it
    lowest: float = 0.0
    highest: float = np.inf
    centre: float = 1.0  # of the penalties
    spread: float = np.inf  # of a normal penalty on its log
    weight: float = 0.0  # of the penalty for a variance
    is_of_log: bool = False  # whether it is the variance of the logarithm of a rate

    @classmethod
    def near(
        cls,
        name: str,
        start: float,
        bounds: tuple[float, float],
        spread: float,
        max_step: float = 1,
    ) -> "Parameter":
        """Make one whose log has a normal penalty about its start."""
        lowest, highest = min(bounds[0], start), max(bounds[1], start)
        return cls(name, start, max_step, lowest, highest, start, spread)

    @classmethod
    def variance(
        cls, term: str, start: float, scale: float, floor: float, weight: float = 1.0
    ) -> "Parameter":
        """Make a term's variance, whose σ has the penalty weight × (log(σ/s) − σ/s), s² = scale."""
        start = min(max(start, floor), _MOST_VARIANCE * scale)
        return cls(
            f"{term}.variance", start, 2.0, floor, _MOST_VARIANCE * scale, scale, np.inf, weight
        )

    def of_log(self) -> "Parameter":
        """Put a variance's penalty on the rate's coefficient of variation, √(exp σ² − 1)."""
        start = min(self.value, 1.0)
        return replace(self, value=start, highest=_MOST_OF_LOG, is_of_log=True)

    @property
    def is_free(self) -> bool:
        """Whether estimation may move it."""
        return self.max_step > 0

    def matches(self, *patterns: str) -> bool:
        """Whether its name fits any of some patterns, such as ``"*.variance"``."""
        return _matches(self.name, patterns)


@cache
def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


class Scales(NamedTuple):
    """The sizes in the data from which a term takes its starts and its bounds."""

    variance: float  # of y about its least-squares fit
    near: float  # the semivariance of close sites
    floor: float  # below this variance, rounding errors would swamp the likelihood
    diameter: float  # of the region


def anisotropy_parameters(term: str, dimension: int) -> list[Parameter]:
    """Make one for each coordinate of a term's log H, starting from isotropy."""
    count, bounds = len(stretches(dimension)), (np.exp(-3), np.exp(3))
    return [Parameter.near(name, 1.0, bounds, 1.0, 0.6) for name in stretch_names(term, count)]


def stretch_names(term: str, count: int) -> list[str]:
    """The names of the first so many coordinates of a term's log H."""
    return [f"{term}.stretch {i}" for i in range(count)]


def penalty(parameters: Sequence[Parameter]) -> tuple[float, Array, Array]:
    """Give its value, and its gradient and the diagonal of its curvature in the logs."""
    rows = [(np.log(p.value / p.centre), p.spread**-2.0, p.weight, *_size(p)) for p in parameters]
    offset, precision, weight, ratio, slope = np.reshape(rows, (-1, 5)).T
    value = weight @ (np.log(ratio) - ratio) - precision @ offset**2 / 2
    gradient = weight * (1 - ratio) * slope - precision * offset
    # Near zero, the likelihood's opposing pull has a curvature that its information lacks.
    curvature = weight * np.maximum(ratio * slope, 1 - ratio) * slope + precision
    return float(value), gradient, curvature


def _size(variance: Parameter) -> tuple[float, float]:
    """What a variance's penalty is on, and the slope of its log in that of the variance."""
    if not variance.is_of_log:
        return np.sqrt(variance.value / variance.centre), 0.5
    slope = -variance.value / np.expm1(-variance.value) / 2
    return np.sqrt(np.expm1(variance.value)), slope
