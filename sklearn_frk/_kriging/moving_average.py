"""A smooth field of unit variance, as a moving average of standard normals on a regular grid."""

from itertools import product

import numpy as np

from .._geometry.spatial_folds import distinct_rows
from .._linalg import rows_from
from .._utils.typing import Array, Sparse

# In ranges. The field's means over large blocks then vary as much as a Matérn field's do.
_GRID_SPACING = 0.7


def moving_average(points: Array, length: float) -> Sparse:
    """The loadings of points on the grid's normals: quadratic B-splines, scaled to a norm of 1."""
    position = points / (_GRID_SPACING * length)
    centres = np.rint(position)
    steps = np.array(list(product((-1, 0, 1), repeat=points.shape[1])))
    offsets = np.abs((position - centres)[:, None] - steps)
    weights = np.where(steps, (1.5 - offsets) ** 2 / 2, 0.75 - offsets**2).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    cells, cell = distinct_rows(centres)
    nodes, node = distinct_rows((cells[:, None] + steps).reshape(-1, points.shape[1]))
    return rows_from(node.reshape(len(cells), -1)[cell], weights, len(nodes))
