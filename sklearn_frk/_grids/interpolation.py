"""Multilinear interpolation of a raster, which reads only the cells that it needs."""

import math
from collections.abc import Callable

import numpy as np

from .._utils.typing import Array

_CELLS_AT_ONCE = 2**24
_NODES_AT_ONCE = 2**20
_CellReader = Callable[[list[Array]], Array]  # from the indices along each dimension


def interpolated(read: _CellReader, orders: list[Array], positions: list[Array]) -> Array:
    """Return a raster's values at nodes, with NaN beyond its labels and next to missing cells.

    For each dimension, ``orders`` sorts the cells, and ``positions`` has the nodes' fractional
    indices among the sorted cells.
    """
    shape = np.broadcast_shapes(*(position.shape for position in positions))
    n_nodes = math.prod(shape)
    if any(np.isnan(position).all() for position in positions):
        return np.full(shape, np.nan)
    if n_nodes > _NODES_AT_ONCE:
        return _interpolated_in_halves(read, orders, positions, shape)
    needed = []
    sides = []  # the cell below and the cell above each node, as indices among those needed
    for order, position in zip(orders, positions, strict=True):
        known = np.nan_to_num(position, nan=np.nanmin(position))
        beside = np.array([np.floor(known), np.ceil(known)], dtype=np.intp)
        cells, which = np.unique(order[beside], return_inverse=True)
        needed.append(cells)
        sides.append(which.reshape(2, *position.shape))
    # The raster may be large and on disk, and GDAL reads the whole window round what is needed.
    window_size = math.prod(np.ptp(cells) + 1.0 for cells in needed)
    if n_nodes > 1 and window_size > _CELLS_AT_ONCE:
        return _interpolated_in_halves(read, orders, positions, shape)
    values = read(needed)

    def blend(*corner: Array) -> Array:
        """Interpolate along the remaining dimensions, given the cells along the first ones."""
        dimension = len(corner)
        if dimension == len(orders):
            return np.asarray(values[corner])
        below = blend(*corner, sides[dimension][0])
        above = blend(*corner, sides[dimension][1])
        fraction = positions[dimension] % 1
        return np.asarray(below + fraction * (above - below))

    return blend()


def _interpolated_in_halves(
    read: _CellReader, orders: list[Array], positions: list[Array], shape: tuple[int, ...]
) -> Array:
    """Return the same values, from the two halves of the grid's longest axis in turn."""
    axis = int(np.argmax(shape))
    split = [
        np.array_split(position, 2, axis) if position.shape[axis] > 1 else [position, position]
        for position in positions
    ]
    halves = [interpolated(read, orders, list(half)) for half in zip(*split, strict=True)]
    return np.concatenate(halves, axis)
