"""A compiled search for nearest neighbours, among earlier points or by a penalised distance."""

from typing import NamedTuple

import numpy as np

from ..._geometry.box_tree import box_tree
from ..._utils.compiled import compiled, inner
from ..._utils.typing import Array

_LEAF_POINTS = 16
_MOST_PENDING = 64  # boxes that wait to be visited; there is at most one for each level of the tree
_LAST_NEIGHBOURS = -1  # stands in for a box, and holds the neighbours of the previous target
# The columns of the tree's points and boxes.
_SPAN = 0  # 1 / span²
_RANK = 1
_COORDINATES = 2  # the first of them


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
        search_radius = float(within if n_axes else min(within, radius))
        squares = np.full((len(targets), count), search_radius**2)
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
    """Fill each target's row of ``found`` and ``squares``, by a depth-first search of the tree.

    ``found`` takes positions in ``points``, and ``squares`` the squared penalised distances.
    """
    first_leaf = len(boxes) // 2
    last = found.shape[1] - 1
    dimension = targets.shape[1]
    pending = np.empty(_MOST_PENDING, np.int64)  # a stack of boxes to visit
    gaps = np.empty(_MOST_PENDING)  # their squared distances from the target
    tried = np.zeros(len(points), np.int32)  # one more than the last target that each was tried for
    one = np.uint64(1)  # unsigned indices spare a test for negative ones
    for row in range(len(targets)):
        pending[0] = 0  # the root
        gaps[0] = 0.0
        top = 1
        # Successive targets tend to be close. So the last one's neighbours are tried first, as if
        # they were a leaf. They need hardly any sorting, and then rule out most boxes.
        if row > 0:
            pending[1] = _LAST_NEIGHBOURS
            gaps[1] = 0.0
            top = 2
        count = 0
        while top:
            top -= 1
            box = pending[top]
            if gaps[top] > squares[row, last] or (box >= 0 and boxes[box, _RANK] >= before[row]):
                continue
            if 0 <= box < first_leaf:
                for child in range(2 * box + 1, 2 * box + 3):
                    square = 0.0
                    limited = 0.0  # the part of the square in the limited axes
                    for axis in range(dimension):
                        x = targets[row, axis]
                        column = _COORDINATES + axis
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
            if box == _LAST_NEIGHBOURS:
                start = 0
                stop = last + 1
            else:
                start = leaf_starts[box - first_leaf]
                stop = leaf_starts[box - first_leaf + 1]
            for member in range(start, stop):
                point = found[row - 1, member] if box == _LAST_NEIGHBOURS else member
                at = np.uint64(point)
                if point < 0 or tried[at] > row or points[at, _RANK] >= before[row]:
                    continue
                tried[at] = row + 1
                square = 0.0
                limited = 0.0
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
                # Insert the point into the sorted row.
                slot = np.uint64(min(count, last))
                count += 1
                while slot and squares[row, slot - one] >= square:
                    if squares[row, slot - one] == square and found[row, slot - one] < point:
                        break
                    squares[row, slot] = squares[row, slot - one]
                    found[row, slot] = found[row, slot - one]
                    slot -= one
                squares[row, slot] = square
                found[row, slot] = point
