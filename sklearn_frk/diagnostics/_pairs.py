"""The pairs of rows from which a semivariogram is averaged, in bins of distance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._geometry import Geometry
from .._input.arguments import check_count
from .._utils.typing import Array

_MOST_PAIRS = 2_000_000  # up to a bin's far edge
_COUNTED_ROWS = 5000  # among which the pairs are counted
_ROUNDING = 1e-9  # of a bin's width, so that the lags of a regular grid fall in one bin


class Pairs(NamedTuple):
    """The pairs of one bin."""

    first: Array
    second: Array
    distance: Array


def binned_pairs(
    geometry: Geometry, points: Array, n_bins: int, max_distance: float | None
) -> Iterator[Pairs]:
    """Yield each bin that has pairs. A bin holds its far edge.

    Each takes as many of the rows, in one random order, as have two million pairs up to that edge.
    """
    n_bins = check_count("n_bins", n_bins)
    if max_distance is None:
        corners = np.array([points.min(axis=0), points.max(axis=0)])
        max_distance = float(_distances(geometry, corners[:1], corners[1:])[0]) / 3
    width = max_distance / n_bins
    edges = width * (np.arange(1, n_bins + 1) + _ROUNDING)
    order = np.lexsort(points.T)[np.random.default_rng(0).permutation(len(points))]
    counts = _row_counts(points[order[:_COUNTED_ROWS]], len(points), edges)
    has_pairs = False
    for count in np.unique(counts)[::-1] if width > 0 else ():
        bins = np.flatnonzero(counts == count)
        rows = order[:count]
        found = KDTree(points[rows]).query_pairs(edges[bins[-1]], output_type="ndarray")
        first, second = rows[found.T]
        distance = _distances(geometry, points[first], points[second])
        labels = edges.searchsorted(distance)
        for is_in in (labels == label for label in bins):
            if is_in.any():
                has_pairs = True
                yield Pairs(first[is_in], second[is_in], distance[is_in])
    if not has_pairs:
        raise ValueError(
            f"No two rows are within max_distance={max_distance:g} of each other. Raise it."
        )


def _row_counts(sample: Array, n_rows: int, edges: Array) -> Array:
    """The number of rows that each bin takes, from the density of pairs in a sample."""
    tree = KDTree(sample)
    n_pairs = (tree.count_neighbors(tree, edges) - len(sample)) / 2
    counts = len(sample) * np.sqrt(_MOST_PAIRS / np.maximum(n_pairs, 1e-9))
    return np.asarray(np.minimum(counts, n_rows), dtype=int)


def _distances(geometry: Geometry, first: Array, second: Array) -> Array:
    """The distance between paired points, along any further axes too."""
    offsets = first - second
    n_spatial = geometry.places(first[:1]).shape[1]
    distance = geometry.distance(np.linalg.norm(offsets[:, :n_spatial], axis=1))
    if geometry.further:
        distance = np.hypot(distance, np.linalg.norm(offsets[:, n_spatial:], axis=1))
    return np.asarray(distance)
