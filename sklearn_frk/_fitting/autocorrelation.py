"""A test of whether nearby values are alike, which needs no model."""

import numpy as np
from scipy.stats import f, norm

from .._utils.typing import Array
from .choices.semivariogram import near_pairs

_LEVEL, _TAIL = 0.01, 0.05
_NEIGHBOURHOODS = (2, 10)


def is_autocorrelated(points: Array, near: Array, spread: Array) -> bool:
    """Whether values are alike among a few neighbours, among more, or within wide blocks.

    ``near`` holds the values at the points. ``spread`` holds those of a sample of all the sites, in
    the order of their keys.
    """
    return (
        any(_moran(points, _winsorised(near), count) < _LEVEL for count in _NEIGHBOURHOODS)
        or _between_blocks(_winsorised(spread)) < _LEVEL
    )


def _winsorised(values: Array) -> Array:
    """Centred values with their tails cut back, so that a few spikes cannot hide the rest."""
    values = values.clip(*np.quantile(values, [_TAIL, 1 - _TAIL], axis=0))
    return np.asarray(values - values.mean(axis=0))


def _moran(points: Array, values: Array, n_neighbours: int) -> float:
    """The chance of so large a Moran's I among independent values."""
    first, second, _ = near_pairs(points, n_neighbours)
    pairs = np.unique(np.minimum(first, second) * len(points) + np.maximum(first, second))
    if not len(pairs) or not values.any():
        return 1.0
    products = np.prod(values[np.array(np.divmod(pairs, len(points)))], axis=0)
    correlation = products.mean() / np.mean(values**2) + 1 / (len(points) - 1)
    return float(norm.sf(correlation * np.sqrt(products.size)))


def _between_blocks(values: Array) -> float:
    """Test the F ratio of √n runs of the values, each of which is compact in space."""
    (count, n_fields), size = values.shape, int(np.sqrt(len(values)))
    blocks = values[: count - count % size].reshape(-1, size, n_fields)
    if size < 2 or not (within := blocks.var(axis=1, ddof=1).mean()):
        return 1.0
    ratio = size * blocks.mean(axis=1).var(axis=0, ddof=1).mean() / within
    return float(f.sf(ratio, n_fields * (len(blocks) - 1), n_fields * len(blocks) * (size - 1)))
