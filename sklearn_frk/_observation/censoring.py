"""Readings that are known only to lie below or above a limit.

A row's *side* is −1 if its reading is below the limit, +1 if above, and 0 if it is exact.
Expectation propagation (Minka, 2001) replaces a censored reading z by a *pseudo-observation*: a
normal reading under which the posterior of z has the mean and the variance that the limit gives.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp
from scipy.stats import norm

from .._utils.typing import Array

_LEAST_SHRINKAGE = 1e-8
_MOST_SHRINKAGE = 1 - 1e-6
_LEAST_MARGIN = -1e3
_TOBIT_STEPS = 60


class Truncated(NamedTuple):
    """The normal distribution N(mean, std²), given that its value lies on one side of a limit."""

    mean: Array
    std: Array
    limit: Array
    side: Array

    @property
    def log_probability(self) -> Array:
        return np.asarray(log_ndtr(self._margin))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance."""
        ratio, shrinkage = self._ratio_and_shrinkage
        return self.mean + self.side * self.std * ratio, self.std**2 * (1 - shrinkage)

    def outer_quantile(self, share: float) -> Array:
        """The value that has this share of the distribution beyond it, away from the limit."""
        scores = ndtri_exp(self.log_probability + np.log(share))
        return np.asarray(self.mean - self.side * self.std * scores)

    def pseudo_observation(self) -> tuple[Array, Array]:
        """The value and the variance of the normal reading that would give the same moments."""
        ratio, shrinkage = self._ratio_and_shrinkage
        value = self.mean + self.side * self.std * ratio / shrinkage
        return value, self.std**2 * (1 - shrinkage) / shrinkage

    @property
    def _margin(self) -> Array:
        """How many standard deviations the mean lies inside the allowed side of the limit."""
        return np.asarray(self.side * (self.mean - self.limit) / self.std)

    @property
    def _ratio_and_shrinkage(self) -> tuple[Array, Array]:
        """The inverse Mills ratio λ at the margin a, and λ (λ + a), by which the variance falls."""
        margin = np.maximum(self._margin, _LEAST_MARGIN)
        ratio = np.exp(norm.logpdf(margin) - log_ndtr(margin))
        return ratio, np.clip(ratio * (ratio + margin), _LEAST_SHRINKAGE, _MOST_SHRINKAGE)


def tobit(regressors: Array, z: Array, side: Array) -> tuple[Truncated, float]:
    """Fit a censored linear regression by EM.

    Return the distribution of the censored rows under it, and its log-likelihood.
    """
    is_censored = side != 0
    completed = z.copy()
    extra = 0.0
    inverse = np.linalg.pinv(regressors)
    for _ in range(_TOBIT_STEPS):
        mean = regressors @ (inverse @ completed)
        std = np.sqrt((np.sum((completed - mean) ** 2) + extra) / len(z)) + 1e-12 * np.abs(z).max()
        censored = Truncated(mean[is_censored], std, z[is_censored], side[is_censored])
        completed[is_censored], variances = censored.moments()
        extra = variances.sum()
    exact = norm.logpdf(z, mean, std)[~is_censored]
    return censored, float(exact.sum() + censored.log_probability.sum())
