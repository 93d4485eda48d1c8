"""From the posterior of the latent field to the scale of y."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from .._families import Family
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import Workers
from . import joint
from .posterior import Posterior

_N_READINGS = 8192  # simulated for the quantiles at one place
_N_FIELDS, _BATCH = 1000, 50  # simulated for the errors of blocks


def quantiles_of_readings(
    family: Family, mean: Array, std: Array, exposure: Array, levels: Array
) -> Array:
    """Of a new reading at each place, by simulation. Each starts from the same seed."""
    z = ndtri((np.arange(_N_READINGS) + 0.5) / _N_READINGS)
    ranks = np.ceil(levels * _N_READINGS).astype(np.intp) - 1
    values, random = np.empty((len(mean), len(levels))), np.random.RandomState()
    for row in range(len(mean)):
        random.seed(0)
        rates = family.link.inverse(mean[row] + std[row] * z)
        values[row] = np.sort(family.draw(rates, exposure[row], random))[ranks]
    return values


class MeanFields:
    """Whole fields of the mean response at some rows, from their latent mean and variance."""

    def __init__(
        self,
        posterior: Posterior,
        family: Family,
        X: Matrix,
        exposure: Array,
        latent: tuple[Array, Array],
        workers: Workers,
    ) -> None:
        self._sample = partial(joint.sample, posterior, X, np.ones(len(exposure)), workers=workers)
        self._link, self._exposure, (self._centre, variance) = family.link, exposure, latent
        self._share = np.maximum(variance / family.link.widest**2, 1) ** -0.5

    def draw(self, n_samples: int, random: np.random.RandomState) -> Array:
        """A column for each field."""
        draws = self._sample(n_samples, random)[:, 0]
        for column in draws.T:  # in place, since the draws may fill the memory
            latent = self._centre + self._share * (column - self._centre)
            column[:] = self._exposure * self._link.inverse(latent)
        return draws

    def block_errors(self, summing: Sparse) -> Array:
        """The standard deviation of ``summing @`` the mean response."""
        randoms = map(np.random.RandomState, range(_N_FIELDS // _BATCH))
        batches = [summing @ self.draw(_BATCH, random) for random in randoms]
        return np.asarray(np.hstack(batches).std(axis=1, ddof=1))
