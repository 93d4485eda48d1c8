"""A k-d tree as plain arrays, for compiled searches that SciPy's own cannot do."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array


class BoxTree(NamedTuple):
    """A balanced k-d tree. Box i has children 2i + 1 and 2i + 2; the later half are leaves."""

    points: Array  # a row for each point, leaf by leaf: its attributes, then its coordinates
    indices: Array  # the original index of each point
    boxes: Array  # a row for each box: the minimum of each column, then −maximum of each coordinate
    leaf_starts: Array  # where each leaf's points start


def box_tree(coordinates: Array, leaf_size: int, *attributes: Array | float) -> BoxTree:
    """Return the k-d tree of the coordinates, with at most ``leaf_size`` points in a leaf."""
    indices = KDTree(coordinates, leaf_size, compact_nodes=False).indices.astype(np.int32)
    columns = [np.broadcast_to(values, len(indices)) for values in attributes] + [coordinates]
    points = np.column_stack(columns).astype(float, copy=False).take(indices, axis=0)
    starts = np.array([0, len(points)], dtype=np.int64)
    while np.diff(starts).max() > leaf_size:
        starts = np.sort(np.append(starts, (starts[:-1] + starts[1:]) // 2))
    least = np.minimum.reduceat(points, starts[:-1])
    layers = [np.hstack([least, -np.maximum.reduceat(points[:, len(attributes) :], starts[:-1])])]
    while len(layers[0]) > 1:
        layers.insert(0, np.minimum(layers[0][::2], layers[0][1::2]))
    return BoxTree(points, indices, np.concatenate(layers), starts)
