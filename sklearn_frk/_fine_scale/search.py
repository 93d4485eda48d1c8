"""Nearest neighbours among the earlier points of an order, or by a distance with a penalty.

SciPy's k-d tree can do neither, so it only sorts the points into a tree of boxes.
"""

import numpy as np
from scipy.spatial import KDTree

from .._utils.compiled import compiled
from .._utils.typing import Array

_LEAF_POINTS = 16


def in_three_dimensions(points: Array) -> Array:
    """Points padded with zeros, so that the compiled loops have one shape."""
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


class NeighbourSearch:
    """Points, each with a rank in some order, and a span within which its distance counts as it is.

    From farther away, a distance d counts as d (d / span)².
    """

    def __init__(
        self, points: Array, ranks: Array | int = 0, spans: Array | float = np.inf
    ) -> None:
        self._order = KDTree(points, _LEAF_POINTS, compact_nodes=False).indices.astype(np.int32)
        # A row for each point and for each box: the corner(s), 1 / span², and the rank.
        self._points = np.empty((len(points), 5))
        self._points[:, :3] = in_three_dimensions(points)
        self._points[:, 3], self._points[:, 4] = 1 / np.square(spans), ranks
        self._points = self._points[self._order]

        self._edges = np.array([0, len(points)], dtype=np.int64)
        while np.diff(self._edges).max() > _LEAF_POINTS:
            middles = (self._edges[:-1] + self._edges[1:]) // 2
            self._edges = np.sort(np.append(self._edges, middles))
        least = np.minimum.reduceat(self._points, self._edges[:-1])
        negated_upper = np.minimum.reduceat(-self._points[:, :3], self._edges[:-1])
        layers = [np.hstack([least, negated_upper])]
        while len(layers[0]) > 1:
            layers.insert(0, np.minimum(layers[0][::2], layers[0][1::2]))
        self._boxes = np.concatenate(layers)  # box i holds the boxes 2i + 1 and 2i + 2

    def nearest(
        self, targets: Array, count: int, within: float, before: Array | float = np.inf
    ) -> tuple[Array, Array]:
        """Indices and counted distances of the nearest points whose rank is below ``before``.

        Rows are sorted, and where too few points lie ``within`` they end in −1 and ``within``.
        """
        found = np.full((len(targets), count), -1, dtype=np.int32)
        squares = np.full((len(targets), count), float(within) ** 2)
        ranks = np.full(len(targets), before, dtype=float)
        tree = self._points, self._order, self._boxes, self._edges
        _search(*tree, in_three_dimensions(targets), ranks, found, squares)
        return found, np.sqrt(squares, out=squares)


@compiled
def _counted(dx: float, dy: float, dz: float, inverse_square_span: float) -> float:
    square = dx * dx + dy * dy + dz * dz
    penalty = max(square * inverse_square_span, 1.0)
    return square * penalty * penalty


@compiled
def _search(
    points: Array,
    names: Array,
    boxes: Array,
    edges: Array,
    targets: Array,
    before: Array,
    found: Array,
    squares: Array,
) -> None:
    first_leaf, last = len(boxes) // 2, found.shape[1] - 1
    pending, gaps = np.empty(64, np.int64), np.empty(64)  # boxes to visit, and their distances
    for row in range(len(targets)):
        x, y, z = targets[row, 0], targets[row, 1], targets[row, 2]
        pending[0], gaps[0], top = 0, 0.0, 1
        while top:
            top -= 1
            box = pending[top]
            if gaps[top] >= squares[row, last] or boxes[box, 4] >= before[row]:
                continue
            if box < first_leaf:
                for child in range(2 * box + 1, 2 * box + 3):
                    dx = max(boxes[child, 0] - x, x + boxes[child, 5], 0.0)
                    dy = max(boxes[child, 1] - y, y + boxes[child, 6], 0.0)
                    dz = max(boxes[child, 2] - z, z + boxes[child, 7], 0.0)
                    pending[top], gaps[top] = child, _counted(dx, dy, dz, boxes[child, 3])
                    top += 1
                if gaps[top - 1] > gaps[top - 2]:  # the nearer child goes first
                    pending[top - 1], pending[top - 2] = pending[top - 2], pending[top - 1]
                    gaps[top - 1], gaps[top - 2] = gaps[top - 2], gaps[top - 1]
                continue
            for point in range(edges[box - first_leaf], edges[box - first_leaf + 1]):
                dx, dy, dz = points[point, 0] - x, points[point, 1] - y, points[point, 2] - z
                square = _counted(dx, dy, dz, points[point, 3])
                if square < squares[row, last] and points[point, 4] < before[row]:
                    slot = last
                    while slot and squares[row, slot - 1] > square:
                        squares[row, slot] = squares[row, slot - 1]
                        found[row, slot] = found[row, slot - 1]
                        slot -= 1
                    squares[row, slot], found[row, slot] = square, names[point]
