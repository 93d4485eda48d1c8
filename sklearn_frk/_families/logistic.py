"""The logistic log-likelihood and its derivatives, averaged over normal log odds."""

from math import exp, log1p, sqrt

import numpy as np

from .._utils.compiled import compiled
from .._utils.typing import Array


def logistic_means(mean: Array, variance: Array) -> Array:
    """Give the means of log p, log(1 − p), p, 1 − p and p(1 − p), as rows."""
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
