"""The families p(y | f) of counts, presence and amounts, and their link functions.

Every log-density here is concave in the linear predictor f, so the posterior of f has one mode.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

from ..._utils.typing import Array
from .links import Link, Log, Logit, logistic_means

_LARGEST_DRAWN = 1e15  # NumPy's Poisson draws are integers of 64 bits
_SERIES_TERMS = 64


class ExpectedLogDensity(NamedTuple):
    """The terms of log p(y | f) that depend on f, and their derivatives, averaged over f."""

    value: Array
    score: Array
    weight: Array  # minus the second derivative


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of y, whose mean μ is the exposure times the inverse link of f."""

    dispersion: float = 1.0
    power: float = 1.5

    link: ClassVar[Link] = Log()
    n_parameters: ClassVar = 0  # how many of the two above it has
    is_discrete: ClassVar = True
    outside: ClassVar = "negative"  # describes the impossible readings, in error messages

    def is_outside(self, y: Array, exposure: Array) -> Array:
        """Whether each reading lies outside the family's support."""
        return y < 0

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        """A finite approximation to link(y / exposure), from which estimation starts."""
        return np.asarray(np.log((y + 0.5) / exposure))

    @abstractmethod
    def expected_log_density(
        self, y: Array, exposure: Array, f: Array, v: Array
    ) -> ExpectedLogDensity:
        """The expectation of log p(y | f), less the normaliser, over N(f, v)."""

    @abstractmethod
    def normaliser(self, y: Array, exposure: Array) -> Array:
        """The terms of log p(y | f) that do not depend on f."""

    @abstractmethod
    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        """A random reading at each rate, which is a value of the inverse link."""


class Poisson(Family):
    """Var y = μ, and log p = y log μ − μ − log y!."""

    def expected_log_density(
        self, y: Array, exposure: Array, f: Array, v: Array
    ) -> ExpectedLogDensity:
        mean = exposure * self.link.inverse(f + v / 2)
        return ExpectedLogDensity(y * (f + np.log(exposure)) - mean, y - mean, mean)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        return np.asarray(-gammaln(y + 1))

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        return _poisson(exposure * rate, random)


class NegativeBinomial(Family):
    """Var y = μ + φμ², for a dispersion φ: y successes before 1/φ failures, at the odds φμ."""

    n_parameters = 1

    def expected_log_density(
        self, y: Array, exposure: Array, f: Array, v: Array
    ) -> ExpectedLogDensity:
        return _logistic(y, 1 / self.dispersion, f + np.log(exposure * self.dispersion), v)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        return np.asarray(-betaln(1 / self.dispersion, y + 1) - np.log(y + 1 / self.dispersion))

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        scale = exposure * rate * self.dispersion
        return _poisson(random.gamma(1 / self.dispersion, scale), random)


class Binomial(Family):
    """y counts the successes, and the exposure the trials."""

    link = Logit()
    outside = "negative, or more than the trials that exposure gives (1 by default)"

    def is_outside(self, y: Array, exposure: Array) -> Array:
        return np.asarray((y < 0) | (y > exposure))

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        return np.asarray(np.log((y + 0.5) / (exposure - y + 0.5)))

    def expected_log_density(
        self, y: Array, exposure: Array, f: Array, v: Array
    ) -> ExpectedLogDensity:
        return _logistic(y, exposure - y, f, v)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        return np.asarray(-betaln(y + 1, exposure - y + 1) - np.log1p(exposure))

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        return np.asarray(random.binomial(np.rint(exposure).astype(np.int64), rate))


class Gamma(Family):
    """Var y = φμ², for a dispersion φ, and log p = (log(y/μ) − y/μ) / φ + the normaliser."""

    n_parameters = 1
    is_discrete = False
    outside = "zero or negative (family='tweedie' allows zeros)"

    def is_outside(self, y: Array, exposure: Array) -> Array:
        return y <= 0

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        return np.asarray(np.log(y / exposure))

    def expected_log_density(
        self, y: Array, exposure: Array, f: Array, v: Array
    ) -> ExpectedLogDensity:
        shape, log_ratio = 1 / self.dispersion, np.log(y / exposure) - f
        weight = shape * self.link.inverse(log_ratio + v / 2)
        return ExpectedLogDensity(shape * log_ratio - weight, weight - shape, weight)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        shape = 1 / self.dispersion
        return np.asarray(shape * np.log(shape) - gammaln(shape) - np.log(y))

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        return np.asarray(random.gamma(1 / self.dispersion, exposure * rate * self.dispersion))


class Tweedie(Family):
    """Var y = φμ^p, for a dispersion φ and 1 < p < 2: a Poisson sum of gamma amounts."""

    n_parameters = 2
    is_discrete = False

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        """The log rate, with a tenth of the mean added to y so that zeros are finite."""
        return np.asarray(np.log((y + mean_y / 10) / exposure))

    def expected_log_density(
        self, y: Array, exposure: Array, f: Array, v: Array
    ) -> ExpectedLogDensity:
        """The expectation of −(y μ^(1 − p) / (p − 1) + μ^(2 − p) / (2 − p)) / φ."""
        low, high, log_mean = self.power - 1, 2 - self.power, f + np.log(exposure)
        first = y * self.link.inverse(low * (low * v / 2 - log_mean)) / self.dispersion
        second = self.link.inverse(high * (high * v / 2 + log_mean)) / self.dispersion
        return ExpectedLogDensity(
            -first / low - second / high, first - second, low * first + high * second
        )

    def normaliser(self, y: Array, exposure: Array) -> Array:
        """The series of Dunn and Smyth (2005) over the number of amounts, around its peak."""
        low, high, positive = self.power - 1, 2 - self.power, y[y > 0, None]
        shape, peak = high / low, positive**high / (high * self.dispersion)
        width = np.sqrt(peak * low)
        stride = np.maximum(width // 2, 1)  # a wide peak is smooth, so some terms stand for all
        count = np.maximum(np.floor(peak - 8 * width), 1) + stride * np.arange(_SERIES_TERMS)
        log_z = shape * np.log(positive / (low * self.dispersion)) - np.log(high * self.dispersion)
        series = count * log_z - gammaln(count + 1) - gammaln(count * shape)
        values = np.zeros(len(y))
        if len(positive):
            values[y > 0] = logsumexp(series + np.log(stride / positive), axis=1)
        return values

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        low, high, mean = self.power - 1, 2 - self.power, exposure * rate
        counts = _poisson(mean**high / (high * self.dispersion), random)
        return np.asarray(random.gamma(counts * high / low, self.dispersion * low * mean**low))


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
}


def _logistic(successes: Array, failures: Array | float, f: Array, v: Array) -> ExpectedLogDensity:
    log_p, log_q, p, q, pq = logistic_means(f, v)
    value, score = successes * log_p + failures * log_q, successes * q - failures * p
    return ExpectedLogDensity(value, score, (successes + failures) * pq)


def _poisson(mean: Array, random: np.random.RandomState) -> Array:
    return np.where(mean < _LARGEST_DRAWN, random.poisson(np.minimum(mean, _LARGEST_DRAWN)), mean)
