"""The interface of the observation models, and the simplest one: normal errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._utils.typing import Array
from .distributions import Distribution


class LinearPredictor(NamedTuple):
    """The normal posterior of f = x'β + S'η + δ at each of some rows."""

    mean: Array
    variance: Array
    noise: Array  # the variance of ε there, in a reading of weight 1

    def take(self, index: Array | slice) -> "LinearPredictor":
        return LinearPredictor(*(part[index] for part in self))


class ObservationModel(ABC):
    """The distribution of a reading y, given the linear predictor f."""

    # Whether y, or a transform of it, is f plus a normal error ε. The likelihood is then exact.
    is_normal: ClassVar = True

    @abstractmethod
    def linearised(self, y: Array, exposure: Array) -> Array:
        """The readings on the scale of f. Both arguments have a row for each reading."""

    @abstractmethod
    def transferable(self) -> "ObservationModel":
        """A copy for other data, without the corrections fitted to these training rows."""


@dataclass(frozen=True)
class Gaussian(ObservationModel):
    """y = f + ε, where ε is normal and has the parameter ``"noise.variance"``."""

    degrees: float = np.inf  # of Student's t, if errors of prediction have heavier tails

    def linearised(self, y: Array, exposure: Array) -> Array:
        return y

    def transferable(self) -> "Gaussian":
        return self


class NonlinearObservation(ObservationModel):
    """A model whose *mean response* E[y | f] is the exposure times an increasing function g(f)."""

    @property
    def max_std(self) -> float:
        """The cap on the standard deviation of f, when predictions are put on the scale of y."""
        return np.inf

    def shift(self, variance: Array) -> Array | float:
        """The bias correction to the mean of f, at this variance of f."""
        return 0.0

    @abstractmethod
    def response(self, values: Array, noise: Array) -> Array:
        """g(values), where each row of ``values`` has its own variance of ε in ``noise``."""

    @abstractmethod
    def inverse_response(self, limits: Array, f: LinearPredictor) -> Array:
        """For each row and limit, the largest value of f at which g is at most that limit."""

    @abstractmethod
    def moments(self, f: LinearPredictor, with_variance: bool) -> tuple[Array, Array]:
        """The mean of g(f), and its variance if asked for."""

    @abstractmethod
    def readings(
        self, f: LinearPredictor, exposure: Array, parameters: Mapping[str, float]
    ) -> Distribution:
        """The distribution of a new reading at each of some points."""

    @abstractmethod
    def areal_readings(
        self, means: Array, exposure: Array, parameters: Mapping[str, float]
    ) -> Distribution:
        """The distribution of a new reading over each area, from draws of its mean response."""
