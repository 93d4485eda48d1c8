"""Triangulation that rounding errors and degenerate sets of points do not upset."""

import numpy as np
from scipy.spatial import Delaunay

from .._utils.typing import Array

_SHEAR = np.eye(3) + 1e-4 * np.triu(np.sqrt(np.arange(2, 11)).reshape(3, 3), 1)


def delaunay(points: Array) -> Array:
    """Triangulate within the line, plane or volume that the points span."""
    points = points - points.mean(axis=0)
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    rank = int(np.sum(spread > 1e-6 * spread[0]))
    if rank == 1:
        order = np.argsort(points @ axes[0])
        return np.column_stack([order[:-1], order[1:]])
    if rank < points.shape[1]:
        points = points @ axes[:rank].T
    return np.asarray(Delaunay(untied(points)).simplices)


def untied(points: Array) -> Array:
    """Shear slightly, so that rounding errors do not choose the diagonals of a square grid."""
    dimension = points.shape[1]
    return np.asarray(points @ _SHEAR[:dimension, :dimension] / np.abs(points).max())
