"""Integer keys of sites, whose order follows a space-filling curve."""

from functools import cache

import numpy as np

from .._geometry import Geometry
from .._utils.hashing import GOLDEN, scrambled
from .._utils.typing import Array

_BITS = {1: 44, 2: 32, 3: 21, 4: 28}  # for each coordinate
_MIXERS = np.array([GOLDEN, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_MOST_ELONGATION = 64  # of a cell, if all the axes have one unit
_LEAST_RELATIVE_EXTENT = 1e-9  # of an axis in a unit of its own, as a share of its values


def cells(geometry: Geometry, coordinates: Array) -> Array:
    """Round coordinates to a very fine grid. Rows in the same cell are one site."""
    extent = geometry.upper - geometry.lower
    if geometry.has_one_unit:
        least_extent = extent.max() / _MOST_ELONGATION
    else:
        least_extent = _LEAST_RELATIVE_EXTENT * np.abs(geometry.upper) + 1e-200  # never zero
    n_cells = 3 * 2 ** (_BITS[geometry.dimension] - 2)  # leaves room for points outside the box
    step = np.maximum(extent, least_extent) / n_cells
    return np.asarray(np.rint((geometry.unwrap(coordinates) - geometry.lower) / step))


def site_keys(geometry: Geometry, coordinates: Array) -> Array:
    """Morton codes. A point outside the data's bounding box never has the key of one inside."""
    dimension = geometry.dimension
    # The data start after the first cell, which is left to the points below the box.
    margin = 2**16 + 64 if dimension == 4 else 1
    grid = cells(geometry, coordinates) + margin
    grid = grid.clip(0, 2 ** _BITS[dimension] - 1).astype(np.int64)
    if dimension == 1:
        return grid.ravel().view(np.uint64)
    spread = _spread_bits(dimension)
    keys: Array = np.zeros(len(grid), dtype=np.uint64)
    if dimension == 4:
        # Each axis gets 12 bits. The other 16 hold the time's low bits plus a hash of the place.
        keys = ((grid[:, :3] >> 7).astype(np.uint64) @ _MIXERS) >> np.uint64(48)
        keys = (keys + grid[:, 3].astype(np.uint64)) & np.uint64(0xFFFF)
        for axis, values in enumerate(grid.T):
            keys |= spread.take(values >> 16) << np.uint64(axis + 16)
        return np.asarray(keys)
    for axis, values in enumerate(grid.T):
        keys |= spread.take(values & 0xFFFF) << np.uint64(axis)
        keys |= spread.take(values >> 16) << np.uint64(axis + 16 * dimension)
    return keys


def coarsened(geometry: Geometry, keys: Array, bits: int) -> Array:
    """The keys of the enclosing cells, in a grid of ``2**bits`` cells in all."""
    length = min(_BITS[geometry.dimension] * geometry.dimension, 64)
    return keys >> np.uint64(max(length - bits, 0))


def site_hash(geometry: Geometry, keys: Array, bits: int = 40) -> Array:
    """A pseudo-random number in [0, 1) for each key, which depends only on the site's cell."""
    cell = coarsened(geometry, keys, bits)  # the last bits are sensitive to rounding errors
    return np.asarray(scrambled(cell, _MIXERS) / 2.0**64)


@cache
def _spread_bits(dimension: int) -> Array:
    """Each 16-bit number with its bits moved ``dimension`` positions apart."""
    numbers = np.arange(2**16, dtype=np.int64)  # the default has 32 bits in NumPy 1 on Windows
    spread = sum(((numbers >> bit) & 1) << (bit * dimension) for bit in range(16))
    return np.asarray(spread, dtype=np.uint64)
