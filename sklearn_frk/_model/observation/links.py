"""Link functions, and expectations of their inverses under a normal linear predictor."""

from math import exp, log1p, sqrt
from typing import Protocol

import numpy as np
from scipy.special import expit, logit, ndtr

from ..._utils.compiled import compiled
from ..._utils.typing import Array

_LARGEST_LOG = 300.0  # the square of its exponential is still finite
_WIDE = 1.5  # above this deviation of f, integrate over the logistic density, not the normal


class Link(Protocol):
    """A link function, with its inverse."""

    max_mean: float
    max_std: float  # caps the standard deviation of f, when predictions are put on the scale of y

    def __call__(self, mean: Array) -> Array: ...

    def inverse(self, latent: Array) -> Array: ...

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance of inverse(f), for a normal f of this mean and variance."""


class Log:
    """The log link, under which a normal f gives a lognormal rate."""

    # E exp(f) is dominated by values of f about σ standard deviations above its mean. For σ > 3,
    # a normal approximation to the posterior is unreliable that far out.
    max_std = 3.0
    max_mean = np.inf

    def __call__(self, mean: Array) -> Array:
        return np.asarray(np.log(mean))

    def inverse(self, latent: Array) -> Array:
        return np.asarray(np.exp(np.minimum(latent, _LARGEST_LOG)))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        expected = self.inverse(mean + variance / 2)
        return expected, expected**2 * np.expm1(variance)


class Logit:
    """The log odds of a probability."""

    max_mean, max_std = 1.0, np.inf

    def __call__(self, mean: Array) -> Array:
        return np.asarray(logit(np.minimum(mean, 1 - 1e-15)))

    def inverse(self, latent: Array) -> Array:
        return np.asarray(expit(latent))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Integrate numerically for the rarer outcome, whose probability keeps its digits."""
        lower, std = -np.abs(mean), np.sqrt(variance)
        rarer, spread = np.empty((2, len(mean)))
        for part, integrate in ((std <= _WIDE, _over_normal), (std > _WIDE, _over_logistic)):
            rarer[part], spread[part] = integrate(lower[part], std[part])
        return np.where(mean > 0, 1 - rarer, rarer), np.maximum(spread, 0)


def normal_quadrature(limit: float, count: int) -> tuple[Array, Array]:
    """Nodes and weights of the trapezoidal rule for a standard normal, which copes with kinks."""
    nodes = np.linspace(-limit, limit, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _over_normal(mean: Array, std: Array) -> tuple[Array, Array]:
    """The mean and the variance of expit(f), to about 1e-10, for a normal f of small variance."""
    centre, (first, second) = expit(mean), np.zeros((2, len(mean)))
    for node, weight in zip(*normal_quadrature(8, 33), strict=True):
        change = expit(mean + std * node) - centre
        first, second = first + weight * change, second + weight * change**2
    return centre + first, second - first**2


def _over_logistic(mean: Array, std: Array) -> tuple[Array, Array]:
    """The same for a large variance: E expit(f) = P(L < f) for a logistic L of density expit'.

    The second moment follows from expit² = expit − expit'.
    """
    nodes = np.linspace(-36, 36, 97)
    weights = expit(nodes) * expit(-nodes)
    chance, density = np.zeros((2, len(mean)))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        z = (mean - node) / std
        chance, density = chance + weight * ndtr(z), density + weight * np.exp(-(z**2) / 2)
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
        step, total = 1 / sqrt(1 + std[row] ** 2), 0.0
        count = int((6 + min(std[row], 4.0)) / step) if std[row] else 0
        for node in range(-count, count + 1):
            weight, x = exp(-((node * step) ** 2) / 2), mean[row] + std[row] * step * node
            odds = exp(-abs(x))
            likelier, rarer, log_likelier = 1 / (1 + odds), odds / (1 + odds), -log1p(odds)
            means[row, 0] += weight * (log_likelier + min(x, 0.0))
            means[row, 1] += weight * (log_likelier - max(x, 0.0))
            means[row, 2] += weight * (likelier if x > 0 else rarer)
            means[row, 3] += weight * (rarer if x > 0 else likelier)
            means[row, 4] += weight * likelier * rarer
            total += weight
        for column in range(means.shape[1]):
            means[row, column] /= total
