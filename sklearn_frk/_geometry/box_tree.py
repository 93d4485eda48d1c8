"""A k-d tree as plain arrays, for compiled searches that SciPy's own cannot do."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array


class BoxTree(NamedTuple):
    """Box i holds the boxes 2i + 1 and 2i + 2, and the later half of the boxes are leaves."""

    points: Array  # each one's attributes, then its coordinates, in the order of the leaves
    names: Array  # their original indices
    boxes: Array  # the least value in each column, then the negated greatest of each coordinate
    edges: Array  # where each leaf's points start


def box_tree(coordinates: Array, leaf_size: int, *attributes: Array | float) -> BoxTree:
    """Halve the points until no more than ``leaf_size`` are together."""
    names = KDTree(coordinates, leaf_size, compact_nodes=False).indices.astype(np.int32)
    columns = (np.broadcast_to(values, len(names)) for values in attributes)
    points = np.column_stack([*columns, coordinates]).astype(float, copy=False).take(names, axis=0)
    edges = np.array([0, len(points)], dtype=np.int64)
    while np.diff(edges).max() > leaf_size:
        edges = np.sort(np.append(edges, (edges[:-1] + edges[1:]) // 2))
    least = np.minimum.reduceat(points, edges[:-1])
    layers = [np.hstack([least, -np.maximum.reduceat(points[:, len(attributes) :], edges[:-1])])]
    while len(layers[0]) > 1:
        layers.insert(0, np.minimum(layers[0][::2], layers[0][1::2]))
    return BoxTree(points, names, np.concatenate(layers), edges)
