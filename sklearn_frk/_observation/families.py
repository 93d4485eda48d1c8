"""The families p(y | f) of counts, presence and amounts, and their link functions.

Every log-density here is concave in the linear predictor f, so the posterior of f has one mode.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import exp, log1p, sqrt
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.special import betaln, expit, gammaln, logit, logsumexp, ndtr

from .._utils.compiled import compiled
from .._utils.typing import Array

_LARGEST_LOG = 300.0  # the square of its exponential is still finite
_WIDE = 1.5  # above this deviation of f, integrate over the logistic density, not the normal
_LARGEST_DRAWN = 1e15  # NumPy's Poisson draws are integers of 64 bits
_SERIES_TERMS = 64


class Log:
    """The log link, under which a normal f gives a lognormal rate."""

    # E exp(f) is dominated by values of f about σ standard deviations above its mean. For σ > 3,
    # a normal approximation to the posterior is unreliable that far out.
    max_std = 3.0  # caps σ, the deviation of f, when predictions are put on the scale of y
    max_mean = np.inf

    def __call__(self, mean: Array) -> Array:
        return np.asarray(np.log(mean))

    def inverse(self, latent: Array) -> Array:
        return np.asarray(np.exp(np.minimum(latent, _LARGEST_LOG)))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance of exp(f), for a normal f of this mean and variance."""
        expected = self.inverse(mean + variance / 2)
        return expected, expected**2 * np.expm1(variance)


class Logit:
    """The log odds of a probability."""

    max_mean = 1.0
    max_std = np.inf

    def __call__(self, mean: Array) -> Array:
        return np.asarray(logit(np.minimum(mean, 1 - 1e-15)))

    def inverse(self, latent: Array) -> Array:
        return np.asarray(expit(latent))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance of expit(f), from the rarer outcome for precision."""
        lower = -np.abs(mean)
        std = np.sqrt(variance)
        rarer, spread = np.empty((2, len(mean)))
        for part, integrate in ((std <= _WIDE, _over_normal), (std > _WIDE, _over_logistic)):
            rarer[part], spread[part] = integrate(lower[part], std[part])
        return np.where(mean > 0, 1 - rarer, rarer), np.maximum(spread, 0)


Link: TypeAlias = Log | Logit


def normal_quadrature(limit: float, count: int) -> tuple[Array, Array]:
    """Nodes and weights of the trapezoidal rule for a standard normal, which copes with kinks."""
    nodes = np.linspace(-limit, limit, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _over_normal(mean: Array, std: Array) -> tuple[Array, Array]:
    """The mean and the variance of expit(f), to about 1e-10, for a normal f of small variance."""
    centre = expit(mean)
    first, second = np.zeros((2, len(mean)))
    for node, weight in zip(*normal_quadrature(8, 33), strict=True):
        change = expit(mean + std * node) - centre
        first = first + weight * change
        second = second + weight * change**2
    return centre + first, second - first**2


def _over_logistic(mean: Array, std: Array) -> tuple[Array, Array]:
    """The mean and the variance of expit(f), for a normal f of large variance.

    E expit(f) = P(L < f) for a logistic L of density expit'.
    The second moment follows from expit² = expit − expit'.
    """
    nodes = np.linspace(-36, 36, 97)
    weights = expit(nodes) * expit(-nodes)
    chance, density = np.zeros((2, len(mean)))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        z = (mean - node) / std
        chance = chance + weight * ndtr(z)
        density = density + weight * np.exp(-(z**2) / 2)
    return chance, chance * (1 - chance) - density / (std * np.sqrt(2 * np.pi))


def logistic_means(mean: Array, variance: Array) -> Array:
    """The means of log p, log(1 − p), p, 1 − p and p(1 − p) as rows, for p = expit(normal)."""
    means = np.zeros((len(mean), 5))
    _integrate(np.ascontiguousarray(mean, float), np.sqrt(variance), means)
    return means.T


@compiled
def _integrate(mean: Array, std: Array, means: Array) -> None:
    """The trapezoidal rule, with steps short enough for both the normal and the logistic curve."""
    for row in range(len(mean)):
        step = 1 / sqrt(1 + std[row] ** 2)
        total = 0.0
        count = int((6 + min(std[row], 4.0)) / step) if std[row] else 0
        for node in range(-count, count + 1):
            weight = exp(-((node * step) ** 2) / 2)
            x = mean[row] + std[row] * step * node
            odds = exp(-abs(x))
            likelier = 1 / (1 + odds)
            rarer = odds / (1 + odds)
            log_likelier = -log1p(odds)
            means[row, 0] += weight * (log_likelier + min(x, 0.0))
            means[row, 1] += weight * (log_likelier - max(x, 0.0))
            means[row, 2] += weight * (likelier if x > 0 else rarer)
            means[row, 3] += weight * (rarer if x > 0 else likelier)
            means[row, 4] += weight * likelier * rarer
            total += weight
        for column in range(means.shape[1]):
            means[row, column] /= total


class LogDensity(NamedTuple):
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
    n_parameters: ClassVar = 0  # 1 if it has a dispersion, and 2 if a power too
    is_discrete: ClassVar = True
    outside: ClassVar = "negative"  # describes the impossible readings, in error messages

    def is_outside(self, y: Array, exposure: Array) -> Array:
        """Whether each reading lies outside the family's support."""
        return y < 0

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        """A finite approximation to link(y / exposure), from which estimation starts."""
        return np.asarray(np.log((y + 0.5) / exposure))

    @abstractmethod
    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        """The expectation of log p(y | f), less the normaliser, over N(f, v)."""

    @abstractmethod
    def normaliser(self, y: Array, exposure: Array) -> Array:
        """The terms of log p(y | f) that do not depend on f."""

    @abstractmethod
    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        """E Var(y | μ), where μ has this mean and variance."""

    @abstractmethod
    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        """A random reading at each rate, which is a value of the inverse link."""


class Poisson(Family):
    """Var y = μ, and log p = y log μ − μ − log y!."""

    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        mean = exposure * self.link.inverse(f + v / 2)
        return LogDensity(y * (f + np.log(exposure)) - mean, y - mean, mean)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        return np.asarray(-gammaln(y + 1))

    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        return mean

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        return _poisson(exposure * rate, random)


class NegativeBinomial(Family):
    """Var y = μ + φμ², for a dispersion φ: y successes before 1/φ failures, at the odds φμ."""

    n_parameters = 1

    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        return _logistic(y, 1 / self.dispersion, f + np.log(exposure * self.dispersion), v)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        return np.asarray(-betaln(1 / self.dispersion, y + 1) - np.log(y + 1 / self.dispersion))

    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        return np.asarray(mean + self.dispersion * (mean**2 + variance))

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

    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        return _logistic(y, exposure - y, f, v)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        return np.asarray(-betaln(y + 1, exposure - y + 1) - np.log1p(exposure))

    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        return np.asarray(np.maximum(mean - (mean**2 + variance) / exposure, 0))

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        return np.asarray(random.binomial(np.rint(exposure).astype(np.int64), rate))


class CorrelatedBinomial(Binomial):
    """A row's m trials have a correlation ρ, the dispersion, so Var y is 1 + (m − 1)ρ times more.

    The binomial log-density is divided by that factor (Williams, 1982). Draws are beta-binomial.
    """

    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        factor = self._inflation(exposure)
        return _logistic(y / factor, (exposure - y) / factor, f, v)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        factor = self._inflation(exposure)
        # Each effective success spans this many of the row's own.
        span = (exposure + 1) / (exposure / factor + 1)
        return np.asarray(super().normaliser(y / factor, exposure / factor) - np.log(span))

    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        return super().expected_variance(mean, variance, exposure) * self._inflation(exposure)

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        size = 1 / self.dispersion - 1
        chance = random.beta(size * rate + 1e-12, size * (1 - rate) + 1e-12)
        return super().draw(chance, exposure, random)

    def _inflation(self, exposure: Array) -> Array:
        return np.asarray(1 + np.maximum(exposure - 1, 0) * self.dispersion)


class Gamma(Family):
    """Var y = φμ², for a dispersion φ, and log p = (log(y/μ) − y/μ) / φ + the normaliser."""

    n_parameters = 1
    is_discrete = False
    outside = "zero or negative (family='tweedie' allows zeros)"

    def is_outside(self, y: Array, exposure: Array) -> Array:
        return y <= 0

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        return np.asarray(np.log(y / exposure))

    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        shape = 1 / self.dispersion
        log_ratio = np.log(y / exposure) - f
        weight = shape * self.link.inverse(log_ratio + v / 2)
        return LogDensity(shape * log_ratio - weight, weight - shape, weight)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        shape = 1 / self.dispersion
        return np.asarray(shape * np.log(shape) - gammaln(shape) - np.log(y))

    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        return np.asarray(self.dispersion * (mean**2 + variance))

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        return np.asarray(random.gamma(1 / self.dispersion, exposure * rate * self.dispersion))


class Tweedie(Family):
    """Var y = φμ^p, for a dispersion φ and 1 < p < 2: a Poisson sum of gamma amounts."""

    n_parameters = 2
    is_discrete = False

    def empirical_link(self, y: Array, exposure: Array, mean_y: float) -> Array:
        """The log rate, with a tenth of the mean added to y so that zeros are finite."""
        return np.asarray(np.log((y + mean_y / 10) / exposure))

    def expected_log_density(self, y: Array, exposure: Array, f: Array, v: Array) -> LogDensity:
        """The expectation of −(y μ^(1 − p) / (p − 1) + μ^(2 − p) / (2 − p)) / φ."""
        low = self.power - 1
        high = 2 - self.power
        log_mean = f + np.log(exposure)
        first = y * self.link.inverse(low * (low * v / 2 - log_mean)) / self.dispersion
        second = self.link.inverse(high * (high * v / 2 + log_mean)) / self.dispersion
        return LogDensity(-first / low - second / high, first - second, low * first + high * second)

    def normaliser(self, y: Array, exposure: Array) -> Array:
        """The series of Dunn and Smyth (2005) over the number of amounts, around its peak."""
        low = self.power - 1
        high = 2 - self.power
        positive = y[y > 0, None]
        shape = high / low
        peak = positive**high / (high * self.dispersion)
        width = np.sqrt(peak * low)
        stride = np.maximum(width // 2, 1)  # a wide peak is smooth, so some terms stand for all
        count = np.maximum(np.floor(peak - 8 * width), 1) + stride * np.arange(_SERIES_TERMS)
        log_z = shape * np.log(positive / (low * self.dispersion)) - np.log(high * self.dispersion)
        series = count * log_z - gammaln(count + 1) - gammaln(count * shape)
        values = np.zeros(len(y))
        if len(positive):
            values[y > 0] = logsumexp(series + np.log(stride / positive), axis=1)
        return values

    def expected_variance(self, mean: Array, variance: Array, exposure: Array) -> Array:
        """φ E μ^p for a lognormal μ, which is exact at a point."""
        relative = np.divide(variance, mean**2, np.zeros(len(mean)), where=mean**2 > 0)
        exponent = self.power * (self.power - 1) / 2
        return np.asarray(self.dispersion * mean**self.power * (1 + relative) ** exponent)

    def draw(self, rate: Array, exposure: Array, random: np.random.RandomState) -> Array:
        low = self.power - 1
        high = 2 - self.power
        mean = exposure * rate
        counts = _poisson(mean**high / (high * self.dispersion), random)
        return np.asarray(random.gamma(counts * high / low, self.dispersion * low * mean**low))


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
}
OVERDISPERSED: dict[str, type[Family]] = {
    "poisson": NegativeBinomial,
    "binomial": CorrelatedBinomial,
}


def _logistic(successes: Array, failures: Array | float, f: Array, v: Array) -> LogDensity:
    """The expectation of successes × log p + failures × log(1 − p), for logit p ~ N(f, v)."""
    log_p, log_q, p, q, pq = logistic_means(f, v)
    value = successes * log_p + failures * log_q
    score = successes * q - failures * p
    return LogDensity(value, score, (successes + failures) * pq)


def _poisson(mean: Array, random: np.random.RandomState) -> Array:
    """Poisson draws, or the mean itself where that is too large to draw from."""
    return np.where(mean < _LARGEST_DRAWN, random.poisson(np.minimum(mean, _LARGEST_DRAWN)), mean)
