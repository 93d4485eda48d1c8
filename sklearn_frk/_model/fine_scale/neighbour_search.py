"""Nearest neighbours among the earlier points of an order, or by a distance with a penalty."""

from typing import NamedTuple

import numpy as np

from ..._geometry.box_tree import box_tree
from ..._utils.compiled import compiled, inner
from ..._utils.typing import Array

_LEAF_POINTS = 16
_SPAN, _RANK, _COORDINATES = 0, 1, 2  # columns of points and boxes: 1 / span², rank, coordinates


class Limit(NamedTuple):
    """The greatest distance to a neighbour, in the first ``n_axes`` coordinates (0: in all)."""

    radius: float
    n_axes: int = 0


class NeighbourSearch:
    """A k-d tree of points that each have a rank and a span, searched by a penalised distance.

    A distance d to a point counts as d max(d / span, 1)². Under a ``Limit`` on only some axes, in
    which the distance is r, it is also divided by √(1 − (r / radius)⁴).
    """

    def __init__(
        self, points: Array, ranks: Array | int = 0, spans: Array | float = np.inf
    ) -> None:
        self._tree = box_tree(points, _LEAF_POINTS, 1 / np.square(spans), ranks)

    def nearest(
        self,
        targets: Array,
        count: int,
        within: float,
        before: Array | float = np.inf,
        limit: Limit | None = None,
    ) -> tuple[Array, Array]:
        """Return the indices and penalised distances of the nearest points of rank < ``before``.

        Rows are sorted. Where too few points lie ``within``, they end in −1 and the search radius.
        """
        radius, n_axes = limit or Limit(np.inf)
        found = np.full((len(targets), count), -1, dtype=np.int32)
        squares = np.full(
            (len(targets), count), float(within if n_axes else min(within, radius)) ** 2
        )
        ranks = np.full(len(targets), before, dtype=float)
        targets = np.require(targets, float, ["C", "W"])
        points, indices, boxes, leaf_starts = self._tree
        inverse_square = 1 / float(radius) ** 2
        _search(points, boxes, leaf_starts, targets, ranks, n_axes, inverse_square, found, squares)
        return np.where(found < 0, found, indices.take(found)), np.sqrt(squares, out=squares)


@inner
def _penalised(square: float, inverse_square_span: float, limit_ratio: float) -> float:
    """Return the square of the penalised distance that ``NeighbourSearch`` defines."""
    penalty = max(square * inverse_square_span, 1.0)
    square *= penalty * penalty
    return square / max(1 - limit_ratio**2, 0.0) if limit_ratio else square


@compiled
def _search(
    points: Array,
    boxes: Array,
    leaf_starts: Array,
    targets: Array,
    before: Array,
    n_limited: int,
    inverse_square_limit: float,
    found: Array,
    squares: Array,
) -> None:
    first_leaf, last, dimension = len(boxes) // 2, found.shape[1] - 1, targets.shape[1]
    pending, gaps = np.empty(64, np.int64), np.empty(64)  # boxes to visit, and their distances
    tried = np.zeros(len(points), np.int32)  # one more than the last target that each was tried for
    for row in range(len(targets)):
        # Successive targets tend to be close. So the last one's neighbours are tried first, as if
        # they were a leaf. They need hardly any sorting, and then rule out most boxes.
        pending[0], pending[1], gaps[0], gaps[1] = 0, -1, 0.0, 0.0
        top, count = 1 + (row > 0), 0
        while top:
            top -= 1
            box = pending[top]
            if gaps[top] > squares[row, last] or (box >= 0 and boxes[box, _RANK] >= before[row]):
                continue
            if 0 <= box < first_leaf:
                for child in range(2 * box + 1, 2 * box + 3):
                    square = limited = 0.0
                    for axis in range(dimension):
                        x, column = targets[row, axis], _COORDINATES + axis
                        gap = max(boxes[child, column] - x, x + boxes[child, column + dimension], 0)
                        square += gap * gap
                        limited = square if axis < n_limited else limited
                    pending[top] = child
                    gaps[top] = _penalised(
                        square, boxes[child, _SPAN], limited * inverse_square_limit
                    )
                    top += 1
                if gaps[top - 1] > gaps[top - 2]:  # the nearer child goes first
                    pending[top - 1], pending[top - 2] = pending[top - 2], pending[top - 1]
                    gaps[top - 1], gaps[top - 2] = gaps[top - 2], gaps[top - 1]
                continue
            leaf = max(box - first_leaf, 0)
            start, stop = (0, last + 1) if box < 0 else (leaf_starts[leaf], leaf_starts[leaf + 1])
            for member in range(start, stop):
                point = found[row - 1, member] if box < 0 else member
                at = np.uint64(point)
                if point < 0 or tried[at] > row or points[at, _RANK] >= before[row]:
                    continue
                tried[at], square, limited = row + 1, 0.0, 0.0
                for axis in range(dimension):
                    gap = points[at, _COORDINATES + axis] - targets[row, axis]
                    square += gap * gap
                    limited = square if axis < n_limited else limited
                square = _penalised(square, points[at, _SPAN], limited * inverse_square_limit)
                # Ties go to the lower index, so the result does not depend on other targets.
                if square > squares[row, last] or (
                    square == squares[row, last] and point > found[row, last]
                ):
                    continue
                slot, count, one = np.uint64(min(count, last)), count + 1, np.uint64(1)
                while slot and squares[row, slot - one] >= square:
                    if squares[row, slot - one] == square and found[row, slot - one] < point:
                        break
                    squares[row, slot] = squares[row, slot - one]
                    found[row, slot] = found[row, slot - one]
                    slot -= one
                squares[row, slot], found[row, slot] = square, point
