"""The mean and the variance at each place, be it a point or an area."""

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from .._model.model import TAILS
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array
from .._utils.workers import SERIAL, Workers
from . import joint, pointwise
from .places import Places
from .posterior import Posterior

_NODES_AT_ONCE = 2**14


def quantiles(
    posterior: Posterior, mean: Array, std: Array, levels: Array, include_noise: bool
) -> Array:
    """Give quantiles of predictions, along a new last axis."""
    require_room_for_quantiles(mean.size, len(levels))
    values = std[..., None] * standard_quantiles(posterior, levels, include_noise)
    values += mean[..., None]
    return np.asarray(values)


def standard_quantiles(posterior: Posterior, levels: Array, include_noise: bool) -> Array:
    """Give quantiles of the error of a prediction, in standard errors."""
    degrees = posterior.model.values(TAILS).get(TAILS)
    # With a white δ, the residuals show the tails of the noise, and not those of the field.
    if degrees is None or not (include_noise or posterior.fine_field):
        return np.asarray(ndtri(levels))
    return np.asarray(stdtrit(degrees, levels) * np.sqrt(1 - 2 / degrees))


def krige(
    posterior: Posterior,
    places: Places,
    v_fine: Array,
    with_variance: bool,
    workers: Workers,
    v_noise: Array | None = None,
) -> tuple[Array, Array]:
    """The kriging mean, and its variance if asked for: with ε, if ``v_noise`` is given."""
    if places.supports is None:
        return pointwise.krige(posterior, places.X, v_fine, with_variance, workers, v_noise)
    mean = np.empty((len(places), posterior.beta.shape[1]))
    variance = np.empty(len(places) * with_variance)
    if len(whole := np.flatnonzero(places.is_whole)):
        found = pointwise.krige(posterior, places.X[whole], v_fine[whole], with_variance, workers)
        mean[whole], variance[whole[: len(variance)]] = found

    def fill(index: Array) -> None:
        each = sparse.eye_array(len(index), format="csc")
        found = joint.block_means(
            posterior, places[index], each, v_fine[index], with_variance, SERIAL
        )
        mean[index], variance[index[: len(variance)]] = found

    list(workers.map(fill, places.batches(_NODES_AT_ONCE), "predicting"))
    if with_variance and v_noise is not None:
        variance += posterior.noise_at(places.X) * v_noise
    return mean, variance
