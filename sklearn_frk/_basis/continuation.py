"""The continuation of a lattice's field beyond its knots.

At a distance d beyond them, the field is ρ(d) times its value at the edge, plus an independent
field of variance 1 − ρ(d)², where ρ is its own Matérn correlation. So the edge leaves no mark.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import gamma, kv

from .._utils.floats import TINY
from .._utils.typing import Array, Sparse, Tree

_EDGE_KNOTS = 4  # a mean of more would vary too little
_THINNED_KNOTS = 10  # farther out, where the independent field has most of the variance
_SURROUNDING_KNOTS = 15  # a knot and at least its two nearest shells, in any lattice
_CELL_OFFSET = 0.37  # keeps the borders of the cells off the knots
_NEGLIGIBLE = 0.01  # a correlation, which is subtracted so that distant rows of S are empty


class Edge:
    """The knots of a lattice, as seen from outside it.

    The farther out a point lies, the more they are thinned, so that it sees more of the edge. The
    two shores of a bay then blend gradually, where their nearest knots would meet in a cliff.
    """

    def __init__(self, knots: Tree, spacing: float) -> None:
        self._knots = knots
        self._spacing = spacing
        chords, _ = knots.query(knots.data, np.arange(1, min(_SURROUNDING_KNOTS, knots.n) + 1))
        neighbour_distances = np.round(chords.mean(axis=1) / spacing, 6)
        self._outermost_first = np.argsort(-neighbour_distances, kind="stable")

    def weights(self, points: Array) -> Sparse:
        """The weights of the knots at each point. They sum to 1, and are continuous."""
        knots = self._knots
        chords, _ = knots.query(points)
        octaves = np.log2(np.maximum(chords / self._spacing, 1))
        weights = _shepard_weights(knots, _EDGE_KNOTS, points, 1 - octaves)
        for octave in range(1, int(np.ceil(octaves.max())) + 1):
            kept = self._thinned(self._spacing * 2**octave)
            shares = 1 - np.abs(octaves - octave)
            own = _shepard_weights(KDTree(knots.data[kept]), _THINNED_KNOTS, points, shares)
            weights += own @ sparse.eye_array(knots.n, format="csr")[kept]
        return weights

    def _thinned(self, width: float) -> Array:
        """The outermost knot in each cell of a grid."""
        offsets = self._knots.data[self._outermost_first] - self._knots.mins
        cells = np.floor(offsets / width + _CELL_OFFSET).astype(np.int64)
        labels = np.ravel_multi_index(cells.T, cells.max(axis=0) + 1)
        _, first = np.unique(labels, return_index=True)
        return np.asarray(self._outermost_first[first])


def _shepard_weights(knots: Tree, n_nearest: int, points: Array, totals: Array) -> Sparse:
    """Shepard's weights, as Franke and Little cut them off, in the rows whose total is positive."""
    rows = np.flatnonzero(totals > 0)
    count = min(n_nearest + 1, knots.n)
    chords, nearest = knots.query(points[rows], np.arange(1, count + 1))
    weights = (chords[:, -1:] / (chords + TINY) - 1) ** 2 + TINY
    weights *= totals[rows, None] / weights.sum(axis=1, keepdims=True)
    positions = rows.repeat(count), nearest.ravel()
    return sparse.csr_array((weights.ravel(), positions), (len(points), knots.n))


def field_correlation(distances: Array, length: float, dimension: int) -> Array:
    """The correlation of a mesh's field whose range is ``length``."""
    smoothness = 2 - dimension / 2
    scaled = np.clip(np.sqrt(8 * smoothness) * distances / length, 1e-12, 100)
    matern = 2 * (scaled / 2) ** smoothness * kv(smoothness, scaled) / gamma(smoothness)
    return np.asarray(np.clip((matern - _NEGLIGIBLE) / (1 - _NEGLIGIBLE), 0, 1))
