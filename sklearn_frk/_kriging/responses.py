"""From the posterior of the latent field to the scale of y."""

import numpy as np
from scipy.special import ndtri

from .._families import Family
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import Workers
from . import joint, pointwise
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


def sample_means(
    posterior: Posterior,
    family: Family,
    X: Matrix,
    exposure: Array,
    n_samples: int,
    random: np.random.RandomState,
    workers: Workers,
) -> Array:
    """Whole fields of the mean response, a column for each."""
    draws = joint.sample(posterior, X, np.ones(len(exposure)), n_samples, random, workers)[:, 0]
    mean, variance = pointwise.krige(posterior, X, np.ones(len(exposure)), True, workers)
    centre, share = mean[:, 0], np.maximum(variance / family.link.widest**2, 1) ** -0.5
    for column in draws.T:  # in place, since the draws may fill the memory
        column[:] = exposure * family.link.inverse(centre + share * (column - centre))
    return draws


def block_errors(
    posterior: Posterior,
    family: Family,
    X: Matrix,
    exposure: Array,
    summing: Sparse,
    workers: Workers,
) -> Array:
    """The standard deviation of ``summing @`` the mean response, by simulation."""
    batches = [
        summing @ sample_means(posterior, family, X, exposure, _BATCH, random, workers)
        for random in map(np.random.RandomState, range(_N_FIELDS // _BATCH))
    ]
    return np.asarray(np.hstack(batches).std(axis=1, ddof=1))
