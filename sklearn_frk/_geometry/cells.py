"""The quadrature of a grid's cells, which are parallelograms or their like in a volume."""

from itertools import product

import numpy as np

from .._utils.floats import TINY
from .._utils.typing import Array
from .outlines import KM_PER_DEGREE
from .quadrature import Quadrature, white_shares
from .spatial_folds import distinct_rows

_RESOLUTION = 1e-3  # of the longest side along an axis, to which cells count as alike


def cell_quadrature(
    sides: Array, latitudes: Array | None, counts: Array, spacing: float
) -> tuple[Quadrature, Array]:
    """Return the quadrature of the distinct cells, and the index of each cell's shape in it.

    ``sides`` has a vector for each side of each cell, which gets so many nodes as ``counts`` says.
    ``latitudes`` are those of the centres on the sphere, and ``spacing`` is that of the sites.
    """
    unit = _RESOLUTION * np.abs(sides).max(axis=(0, 1)) + TINY
    keys = np.rint(sides / unit).reshape(len(sides), -1)
    if latitudes is not None:
        keys = np.column_stack([keys, np.rint(latitudes / unit[1] / 100)])
    _, shapes = distinct_rows(keys)
    _, firsts = np.unique(shapes, return_index=True)
    sides = sides[firsts]

    offsets = np.array(list(product(*map(_positions, counts)))) @ sides
    weights = np.ones(offsets.shape[:2])
    in_plane = np.pad(sides[:, :2, :2], [(0, 0), *[(0, 2 - min(len(counts), 2))] * 2])
    if latitudes is not None:
        weights = np.cos(np.radians(latitudes[firsts, None] + offsets[:, :, 1]))
        in_plane *= KM_PER_DEGREE
        in_plane[:, :, 0] *= weights.mean(axis=1, keepdims=True)
    weights /= weights.sum(axis=1, keepdims=True)
    lengths = np.linalg.norm(in_plane, axis=2)
    shares = white_shares(1, 2 * lengths.sum(axis=1), np.abs(np.linalg.det(in_plane)), spacing)

    n_shapes, n_nodes, dimension = offsets.shape
    quadrature = Quadrature(
        tags=np.arange(n_shapes + 1, dtype=np.uint64),
        pointers=np.append(0, 1 + n_nodes * np.arange(n_shapes + 1)),
        offsets=np.vstack([np.zeros(dimension), offsets.reshape(-1, dimension)]),
        weights=np.append(1.0, weights),
        corners=np.zeros((n_shapes + 1, 2, 2)),  # only a training shape needs them
        radii=np.append(0.0, lengths.sum(axis=1) / 2),
        shares=np.append(1.0, shares),
        spacing=spacing,
    )
    return quadrature, shapes + 1


def _positions(count: int) -> Array:
    """Even nodes along a side from −1/2 to 1/2, moved apart to match its second moment."""
    return np.asarray((np.arange(count) - (count - 1) / 2) / np.sqrt(count**2 - 1))
