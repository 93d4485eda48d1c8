"""Geometric nested dissection: planes cut the unknowns in two, again and again."""

import itertools

import numpy as np

from .._utils.compiled import compiled
from .._utils.typing import Array

_LEAF_SIZE = 48  # smaller fronts would save arithmetic, but LAPACK is slow on them
_CUTS = 64  # tried across each direction


def bisect(points: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Order balls so that those which cross a plane come after the two sides that they separate.

    Each separator is a front. Returns the order, where each front starts, and its parent or −1.
    """
    order = np.arange(len(points), dtype=np.int32)
    starts, parents = np.empty((2, len(points)), dtype=np.int64)
    positions = np.ascontiguousarray(_directions(points.shape[1]) @ points.T)
    count = _bisect(positions, radii, order, starts, parents)
    # They were found from the roots down, and from right to left.
    starts, parents = starts[:count][::-1], parents[:count][::-1]
    return order, np.append(starts, len(points)), np.where(parents < 0, -1, count - 1 - parents)


def _directions(dimension: int) -> Array:
    """Across the rows of the triangular lattice; in a volume, the axes and the faces' diagonals."""
    if dimension == 2:
        angles = np.radians([0, 30, 90, 150])
        return np.column_stack([np.cos(angles), np.sin(angles)])
    axes = np.eye(dimension)
    pairs = itertools.combinations(axes, 2)
    return np.vstack([axes, *(np.array([u + v, u - v]) / np.sqrt(2) for u, v in pairs)])


@compiled
def _bisect(positions: Array, radii: Array, order: Array, starts: Array, parents: Array) -> int:
    pending, members = np.empty((len(order) + 1, 3), np.int64), np.empty(len(order), np.int32)
    ends, begins = np.empty(_CUTS + 2, np.int64), np.empty(_CUTS + 2, np.int64)
    pending[0, 0], pending[0, 1], pending[0, 2] = 0, len(order), -1
    top, count = 1, 0
    while top:
        top -= 1
        low, high, parent = pending[top, 0], pending[top, 1], pending[top, 2]
        size, least, best, cut = high - low, np.inf, -1, 0.0
        for direction in range(len(positions) if size > _LEAF_SIZE else 0):
            along, lower, upper = positions[direction], np.inf, -np.inf
            for i in order[low:high]:
                lower, upper = min(lower, along[i]), max(upper, along[i])
            step = (upper - lower) / _CUTS + 1e-300
            for k in range(len(ends)):
                ends[k] = begins[k] = 0
            for i in order[low:high]:
                ends[int(min((along[i] - lower + radii[i]) / step, _CUTS + 1.0))] += 1
                begins[int(max((along[i] - lower - radii[i]) / step, 0.0))] += 1
            left, right = 0, size  # the best cut has the least separator for its balance
            for k in range(_CUTS - 1):
                left, right = left + ends[k], right - begins[k]
                cost = (size - left - right + 1) / (left * right)
                if cost < least and 4 * (left + right) > size:
                    least, best, cut = cost, direction, lower + (k + 1) * step

        left = right = filled = low
        for side in range(3 if best >= 0 else 0):  # left, right, and the separator
            left, right = right, filled
            for i in order[low:high]:
                offset = positions[best, i] - cut
                if side == (0 if offset < -radii[i] else 1 if offset > radii[i] else 2):
                    members[filled] = i
                    filled += 1
        if max(left - low, right - left) == high - low:  # rounding has undone the cut
            left = right = low
        for k in range(low, high if right > low else low):
            order[k] = members[k]
        if right < high:
            starts[count], parents[count], parent = right, parent, count
            count += 1
        for first, last in ((low, left), (left, right)):
            pending[top, 0], pending[top, 1], pending[top, 2] = first, last, parent
            top += first < last
    return count
