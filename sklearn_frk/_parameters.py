"""Named parameters, with their bounds and weak penalties.

The penalties are unit-free, and each weighs about as much as one observation. They keep a small
sample's estimates off the boundaries, where intervals would collapse.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ._geometry.anisotropy import stretches
from ._utils.typing import Array

_MOST_VARIANCE = 1e6  # times that of y
_MOST_OF_LOG = 50.0  # for the variance of the logarithm of a rate
_MOST_LOG_STRETCH = 3  # the bound on each coordinate of log H

Values: TypeAlias = Mapping[str, float]  # of parameters, by name


@dataclass(frozen=True)
class Parameter:
    """A positive quantity, which is estimated through its logarithm unless it is held.

    Its name is that of a term, a dot, and the quantity, as in ``"delta.range"``.
    """

    name: str
    value: float
    max_step: float = 0.0  # the longest Newton step in its log; zero fixes the parameter
    lowest: float = 0.0
    highest: float = np.inf
    centre: float = 1.0  # of the penalties
    spread: float = np.inf  # of a normal penalty on its log
    weight: float = 0.0  # of the penalty for a variance
    is_of_log: bool = False  # whether it is the variance of the logarithm of a rate
    added_gradient: float = 0.0  # the slope in its log of a further, linear term of the objective

    @classmethod
    def near(
        cls,
        name: str,
        start: float,
        bounds: tuple[float, float],
        spread: float,
        max_step: float = 1,
    ) -> "Parameter":
        """A free parameter whose log has a normal penalty, centred on the start."""
        lowest = min(bounds[0], start)
        highest = max(bounds[1], start)
        return cls(name, start, max_step, lowest, highest, centre=start, spread=spread)

    @classmethod
    def variance(
        cls, term: str, start: float, scale: float, floor: float, weight: float = 1.0
    ) -> "Parameter":
        """A term's variance σ², with the penalty weight × (log(σ/s) − σ/s), where s² = scale."""
        highest = _MOST_VARIANCE * scale
        start = min(max(start, floor), highest)
        return cls(
            f"{term}.variance",
            start,
            max_step=2.0,
            lowest=floor,
            highest=highest,
            centre=scale,
            weight=weight,
        )

    def of_log(self) -> "Parameter":
        """A copy whose penalty is on the rate's coefficient of variation, √(exp σ² − 1)."""
        start = min(self.value, 1.0)
        return replace(self, value=start, highest=_MOST_OF_LOG, is_of_log=True)

    @property
    def is_free(self) -> bool:
        return self.max_step > 0

    def matches(self, *patterns: str) -> bool:
        """Whether the name matches any of some shell patterns, such as ``"*.variance"``."""
        return _matches(self.name, patterns)


@cache
def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


class Scales(NamedTuple):
    """Summaries of the data, from which terms take their starting values and bounds."""

    variance: float  # of y about its least-squares fit
    near: float  # the semivariance of close sites
    floor: float  # below this variance, rounding errors would swamp the likelihood
    diameter: float  # of the region

    @property
    def term_floor(self) -> float:
        """The least variance of a term of Sη."""
        return self.floor / 10


def anisotropy_parameters(term: str, dimension: int) -> list[Parameter]:
    """A parameter for each coordinate of a term's log H, starting from isotropy."""
    names = stretch_names(term, len(stretches(dimension)))
    bounds = (np.exp(-_MOST_LOG_STRETCH), np.exp(_MOST_LOG_STRETCH))
    return [Parameter.near(name, 1.0, bounds, spread=0.6, max_step=0.6) for name in names]


def stretch_names(term: str, count: int) -> list[str]:
    """The parameter names of the first ``count`` coordinates of a term's log H."""
    return [f"{term}.stretch {i}" for i in range(count)]


def penalty(parameters: Sequence[Parameter]) -> tuple[float, Array, Array]:
    """The log penalty, with its gradient and diagonal curvature in the log parameters."""
    rows = [(np.log(p.value / p.centre), p.spread**-2.0, p.weight, *_ratio(p)) for p in parameters]
    offset, precision, weight, ratio, slope = np.reshape(rows, (-1, 5)).T
    added_gradient = np.array([p.added_gradient for p in parameters])
    value = weight @ (np.log(ratio) - ratio) - precision @ offset**2 / 2 + added_gradient @ offset
    gradient = weight * (1 - ratio) * slope - precision * offset + added_gradient
    # Near σ = 0, 1 − ratio adds the likelihood's curvature that the average information omits.
    curvature = weight * np.maximum(ratio * slope, 1 - ratio) * slope + precision
    return float(value), gradient, curvature


def _ratio(variance: Parameter) -> tuple[float, float]:
    """The ratio σ/s in a variance's penalty, and ∂ log(σ/s) / ∂ log σ²."""
    if not variance.is_of_log:
        return np.sqrt(variance.value / variance.centre), 0.5
    slope = -variance.value / np.expm1(-variance.value) / 2
    return np.sqrt(np.expm1(variance.value)), slope
