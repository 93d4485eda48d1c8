"""The tails that gross errors and spikes add to the distribution of a new reading."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from .._utils.typing import Array
from .distributions import Distribution, StudentT, standardised

_LEAST_LOG_STD = 0.5  # of the sizes, since a few say little of the next
_N_BISECTIONS = 60


@dataclass(frozen=True)
class Contamination:
    """The chance that a reading is gross on each side, and the lognormal law of its size.

    A size is the distance from the predicted mean, in standard deviations of a sound reading.
    """

    signs: Array
    shares: Array
    log_means: Array
    log_stds: Array

    @classmethod
    def of(cls, scores: Array, n_readings: int) -> "Contamination":
        """From the standardised errors of the gross readings, and the number of all readings."""
        signs = np.unique(np.sign(scores))
        logs = [np.log(sign * scores[np.sign(scores) == sign]) for sign in signs]
        shares = np.array([len(own) / n_readings for own in logs])
        log_stds = np.maximum([own.std() for own in logs], _LEAST_LOG_STD)
        return cls(signs, shares, np.array([own.mean() for own in logs]), log_stds)

    def draw(self, shape: tuple[int, ...], random: np.random.RandomState) -> tuple[Array, Array]:
        """Whether each of some readings is gross, and the standardised errors of those that are."""
        sides = np.cumsum(self.shares).searchsorted(random.random_sample(shape))
        is_gross = sides < len(self.shares)
        sides = sides[is_gross]
        sizes = random.lognormal(self.log_means[sides], self.log_stds[sides])
        return is_gross, self.signs[sides] * sizes


class Contaminated(Distribution):
    """A mixture of sound readings and gross ones. ``mean`` and ``std`` are of the sound ones."""

    def __init__(self, sound: StudentT, contamination: Contamination) -> None:
        self.mean = sound.mean
        self.std = sound.std
        self._standard = StudentT(np.zeros(()), np.ones(()), sound.degrees)
        self._signs = contamination.signs
        self._shares = contamination.shares
        self._sizes = stats.lognorm(contamination.log_stds, scale=np.exp(contamination.log_means))

    def quantile(self, levels: Array) -> Array:
        """Bisect in the inverse sinh of the standardised error, whose law all rows share."""
        centre = np.zeros(levels.shape)
        for step in 20 * 0.5 ** np.arange(_N_BISECTIONS):
            centre += np.where(self._tail_of(np.sinh(centre), -1) < levels, step, -step)
        return np.asarray(self.mean[..., None] + self.std[..., None] * np.sinh(centre))

    def cdf(self, limits: Array) -> Array:
        return self._tail_of(self._scores(limits), -1)

    def exceedance(self, limits: Array) -> Array:
        return self._tail_of(self._scores(limits), 1)

    def log_cdf(self, y: Array) -> Array:
        return np.asarray(np.log(np.maximum(self.cdf(y[..., None])[..., 0], 1e-300)))

    def log_density(self, y: Array) -> Array:
        scores = self._scores(y[..., None])
        of_sound = self._standard.log_density(scores)
        parts = np.concatenate([of_sound, self._sizes.logpdf(self._signs * scores)], axis=-1)
        shares = np.append(1 - self._shares.sum(), self._shares)
        return np.asarray(logsumexp(parts, axis=-1, b=shares) - np.log(self.std + 1e-300))

    def _scores(self, limits: Array) -> Array:
        return standardised(limits, self.mean[..., None], self.std[..., None])

    def _tail_of(self, scores: Array, side: int) -> Array:
        """The chance of a standardised error above each score, or below it for a side of −1."""
        sizes = self._signs * scores[..., None]
        of_gross = np.where(self._signs == side, self._sizes.sf(sizes), self._sizes.cdf(sizes))
        of_sound = self._standard.exceedance(side * scores)
        return np.asarray((1 - self._shares.sum()) * of_sound + of_gross @ self._shares)
