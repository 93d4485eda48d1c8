"""Polygons, lines and sets of points as plain arrays of edges, each shape about its own centre."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.floats import TINY
from .._utils.hashing import powers, row_hashes, scrambled
from .._utils.typing import Array
from .sphere import EARTH_RADIUS

# The dimensions of shapes.
POINTS = 0
LINES = 1
POLYGONS = 2
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
_LEAST_COS_LATITUDE = 0.01  # so that a shape at a pole has a width
_TAG_STEPS = 1e5  # to which a shape's size is resolved in its hash
_TAG_OFFSET = 0.371  # of a step; it keeps round numbers away from where the rounding changes


@dataclass(frozen=True)
class Outlines:
    """A shape has parts, and a part has edges. Outer rings run clockwise, and holes the other way.

    A part that is a point has one edge, of no length.
    """

    edges: Array  # in shape (edges, start and end, x and y)
    parts: Array  # the part of each edge, in rising order
    owners: Array  # the shape of each part, in rising order
    dimensions: Array  # of each shape: POINTS, LINES or POLYGONS
    latitudes: Array | None  # of each shape's centre, if the coordinates are degrees on the sphere

    def __len__(self) -> int:
        return len(self.dimensions)

    def __getitem__(self, is_kept: Array) -> "Outlines":
        of_parts = is_kept[self.owners]
        of_edges = of_parts[self.parts]
        return Outlines(
            self.edges[of_edges],
            (np.cumsum(of_parts) - 1)[self.parts[of_edges]],
            (np.cumsum(is_kept) - 1)[self.owners[of_parts]],
            self.dimensions[is_kept],
            None if self.latitudes is None else self.latitudes[is_kept],
        )

    @cached_property
    def units(self) -> Array:
        """The distance that a unit of each coordinate spans at each shape's centre."""
        if self.latitudes is None:
            return np.ones((len(self), 2))
        across = np.maximum(np.cos(np.radians(self.latitudes)), _LEAST_COS_LATITUDE)
        return np.asarray(KM_PER_DEGREE * np.column_stack([across, np.ones(len(self))]))

    @cached_property
    def part_corners(self) -> Array:
        """The corners of each part's bounding box, in shape (parts, lower and upper, x and y)."""
        return _bounding_boxes(self.edges, self.parts)

    @cached_property
    def corners(self) -> Array:
        """The corners of each shape's bounding box."""
        return _bounding_boxes(self.part_corners, self.owners)

    @cached_property
    def radii(self) -> Array:
        """An upper bound on the distance from each shape's centre to any point of it."""
        return np.asarray(np.linalg.norm(np.abs(self.corners).max(axis=1) * self.units, axis=1))

    @cached_property
    def areas(self) -> Array:
        """The area of each shape: zero unless it is a polygon."""
        signed = self._sum_by_shape(triangle_areas(self.edges)) * self.units.prod(axis=1)
        return np.where(self.dimensions == POLYGONS, np.abs(signed), 0)

    @cached_property
    def boxed_areas(self) -> Array:
        """The total area of the bounding boxes of each shape's parts."""
        return np.bincount(self.owners, self._part_box_sides.prod(axis=1), len(self))

    @cached_property
    def perimeters(self) -> Array:
        """The perimeter of each shape. That of a line is twice its length."""
        steps = (self.edges[:, 1] - self.edges[:, 0]) * self.units[self.owners[self.parts]]
        lengths = self._sum_by_shape(np.hypot(*steps.T))
        return np.where(self.dimensions == LINES, 2 * lengths, lengths)

    @cached_property
    def lengths(self) -> Array:
        """The length of each line; for other shapes, the summed diagonals of the parts' boxes."""
        across = np.bincount(self.owners, np.hypot(*self._part_box_sides.T), len(self))
        return np.where(self.dimensions == LINES, self.perimeters / 2, across)

    @cached_property
    def tags(self) -> Array:
        """An odd hash of each shape, equal for shapes that differ by a shift or by rounding."""
        shapes = self.owners[self.parts]
        size = np.abs(self.corners).max(axis=(1, 2)) + TINY
        latitudes = np.zeros(len(self)) if self.latitudes is None else self.latitudes
        values = np.column_stack(
            [self.edges.reshape(-1, 4) / size[shapes, None], np.c_[np.log(size), latitudes][shapes]]
        )
        rounded = np.floor(_TAG_STEPS * values + _TAG_OFFSET).astype(np.int64).view(np.uint64)
        mixed = scrambled(row_hashes(rounded), powers(2))
        tags = np.add.reduceat(mixed, shapes.searchsorted(np.arange(len(self))))
        return np.asarray((tags + 2 * self.dimensions.astype(np.uint64)) | np.uint64(1))

    @property
    def _part_box_sides(self) -> Array:
        return np.asarray(np.ptp(self.part_corners, axis=1) * self.units[self.owners])

    def _sum_by_shape(self, of_edges: Array) -> Array:
        return np.bincount(self.owners[self.parts], of_edges, len(self))


def triangle_areas(edges: Array) -> Array:
    """Return the area of the triangle of each edge and the origin; positive if clockwise."""
    return np.asarray((edges[:, 1, 0] * edges[:, 0, 1] - edges[:, 0, 0] * edges[:, 1, 1]) / 2)


def _bounding_boxes(pairs: Array, groups: Array) -> Array:
    """Return the lower and upper corner of each group of pairs of points. Groups are runs."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    lower = np.minimum.reduceat(np.minimum(pairs[:, 0], pairs[:, 1]), starts)
    upper = np.maximum.reduceat(np.maximum(pairs[:, 0], pairs[:, 1]), starts)
    return np.stack([lower, upper], axis=1)
