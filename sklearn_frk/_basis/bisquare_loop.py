"""The compiled loop that fills the rows of S, and of its derivative in log b."""

from collections.abc import Sequence
from math import asin, sqrt
from typing import NamedTuple

import numpy as np

from .._geometry.box_tree import box_tree
from .._utils.compiled import compiled, inner
from .._utils.floats import TINY
from .._utils.typing import Array

_LEAF_KNOTS = 8
_REUSE = 0.25  # in radii: a point this close to the last search reuses its knots


class KnotTrees(NamedTuple):
    """The k-d trees of the knots of all resolutions, as ``BoxTree`` arrays joined end to end."""

    points: Array
    columns: Array  # each knot's column of S
    boxes: Array
    leaf_starts: Array
    starts: Array  # a row for each resolution, and one more: its first knot, box and leaf

    @classmethod
    def of(cls, levels: Sequence[Array]) -> "KnotTrees":
        trees = [box_tree(in_three_dimensions(points), _LEAF_KNOTS) for points in levels]
        sizes = [(len(tree.points), len(tree.boxes), len(tree.leaf_starts)) for tree in trees]
        starts = np.cumsum([(0, 0, 0), *sizes], axis=0, dtype=np.int64)
        shifted = [
            (tree.points, tree.indices + np.int32(first), tree.boxes, tree.leaf_starts + first)
            for tree, first in zip(trees, starts[:, 0], strict=False)
        ]
        points, columns, boxes, leaf_starts = map(np.concatenate, zip(*shifted, strict=True))
        return cls(points, columns, boxes, leaf_starts, starts)


def in_three_dimensions(points: Array) -> Array:
    """Pad points with zeros to three axes, since a loop of known length is much faster."""
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


@inner
def _search(trees: KnotTrees, level: int, point: Array, chord: float, found: Array) -> int:
    """List one resolution's knots within ``chord`` of a point, and return where the list ends.

    The list is written to ``found``, from the index of the resolution's first knot onwards.
    """
    end = trees.starts[level, 0]
    root = trees.starts[level, 1]
    first_leaf = (trees.starts[level + 1, 1] - root) // 2
    box = 0
    while True:
        square = 0.0
        for axis in range(3):
            x = point[axis]
            bounds = root + box
            gap = max(trees.boxes[bounds, axis] - x, x + trees.boxes[bounds, 3 + axis], 0.0)
            square += gap * gap
        if square < chord * chord:
            if box < first_leaf:
                box = 2 * box + 1
                continue
            leaf = trees.starts[level, 2] + box - first_leaf
            for knot in range(trees.leaf_starts[leaf], trees.leaf_starts[leaf + 1]):
                square = 0.0
                for axis in range(3):
                    gap = trees.points[knot, axis] - point[axis]
                    square += gap * gap
                found[end] = knot
                end += square < chord * chord  # keeps a near knot; a branch would be mispredicted
        while box and box % 2 == 0:  # up from second children, and on to a sibling
            box = box // 2 - 1
        if not box:
            return int(end)
        box += 1


@compiled
def fill_rows(
    trees: KnotTrees,
    radii: Array,
    chords: Array,
    interiors: Array,
    diameter: float,
    points: Array,
    other_columns: Array,
    other_values: Array,
    pointers: Array,
    columns: Array,
    values: Array,
    slopes: Array,
) -> bool:
    """Fill in S and ∂S/∂log b as CSR arrays. Return False if the arrays are too short.

    A row holds the bisquares (1 − d²)², where d = distance / radius, and then its ``other_values``.
    ``diameter`` is that of the sphere, or 0. If ``interiors`` are given, each resolution's values
    sum to one within that distance of a knot, and taper to zero beyond it.
    """
    found = np.empty(len(trees.points), np.int32)
    ends = np.empty(len(radii), np.int64)
    searched = np.zeros(len(radii), np.int64)  # the point of each resolution's last search
    used = 0
    for row in range(len(points)):
        pointers[row] = used
        for level in range(len(radii)):
            moved = 0.0
            radius = radii[level]
            chord = chords[level]
            for axis in range(3):
                gap = points[row, axis] - points[searched[level], axis]
                moved += gap * gap
            if row == 0 or moved > _REUSE * _REUSE * chord * chord:
                ends[level] = _search(trees, level, points[row], (1 + _REUSE) * chord, found)
                searched[level] = row
            if used + ends[level] - trees.starts[level, 0] + len(other_values) > len(columns):
                return False

            first = used
            for candidate in range(trees.starts[level, 0], ends[level]):
                knot = np.uint32(found[np.uint64(candidate)])
                square = 0.0
                for axis in range(3):
                    gap = trees.points[knot, axis] - points[row, axis]
                    square += gap * gap
                columns[np.uint64(used)] = trees.columns[knot]
                values[np.uint64(used)] = square
                used += square < chord * chord  # keeps a near knot, without a branch
            total = TINY
            total_slope = 0.0
            nearest = np.inf
            for entry in range(np.uint64(first), np.uint64(used)):
                square = values[entry]
                if diameter:
                    square = diameter * asin(min(sqrt(square) / diameter, 1.0))
                    square *= square
                u = max(1 - square * (1 / (radius * radius)), 0.0)  # 1 − d²
                values[entry] = u * u
                slopes[entry] = 4 * u * (1 - u)
                total += values[entry]
                total_slope += slopes[entry]
                nearest = min(nearest, square)
            if len(interiors):
                width = radius - interiors[level]
                beyond = max(sqrt(nearest) - interiors[level], 0.0) / width
                taper = max(1 - beyond * beyond, 0.0)
                scale = taper * taper / total
                # The derivative of log scale in log b.
                log_slope = 4 * (1 - taper) * radius / width / (taper + TINY) - total_slope / total
                for entry in range(np.uint64(first), np.uint64(used)):
                    values[entry] *= scale
                    slopes[entry] = slopes[entry] * scale + values[entry] * log_slope
        for other in range(len(other_values)):
            columns[used] = other_columns[other, row]
            values[used] = other_values[other, row]
            slopes[used] = 0
            if other_values[other, row] > 0:
                used += 1
    pointers[len(points)] = used
    return True
