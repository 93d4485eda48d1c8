"""The continuation of a lattice's field beyond its knots.

At a distance d beyond them, the field is ρ(d) times its value at the edge, plus an independent
field of variance 1 − ρ(d)², where ρ is its own Matérn correlation. So the edge leaves no mark.
"""

import numpy as np
from scipy.special import gamma, kv

from .._linalg import rows_from
from .._utils.floats import TINY
from .._utils.typing import Array, Sparse, Tree

_EDGE_KNOTS = 4  # a mean of more would vary too little
_NEGLIGIBLE = 0.01  # a correlation, which is subtracted so that distant rows of S are empty


def edge_weights(knots: Tree, points: Array) -> Sparse:
    """The weights of the nearest knots at each point: Shepard's, as Franke and Little cut them off.

    They sum to 1, and are continuous in the point, even midway across a bay.
    """
    count = min(_EDGE_KNOTS + 1, knots.n)
    chords, nearest = knots.query(points, np.arange(1, count + 1))
    weights = (chords[:, -1:] / (chords + TINY) - 1) ** 2 + TINY
    return rows_from(nearest, weights / weights.sum(axis=1, keepdims=True), knots.n)


def field_correlation(distances: Array, length: float, dimension: int) -> Array:
    """The correlation of a mesh's field whose range is ``length``."""
    smoothness = 2 - dimension / 2
    scaled = np.clip(np.sqrt(8 * smoothness) * distances / length, 1e-12, 100)
    matern = 2 * (scaled / 2) ** smoothness * kv(smoothness, scaled) / gamma(smoothness)
    return np.asarray(np.clip((matern - _NEGLIGIBLE) / (1 - _NEGLIGIBLE), 0, 1))
