"""Euclidean space of one to three dimensions, and the bounding box of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._utils.typing import Array, Tree
from .lattice import delaunay, flat_lattice

SAME_UNIT_RATIO = 4.0  # axes whose scales differ by a smaller factor are taken to share a unit


class Reducer(Protocol):
    """Applies a function to chunks of coordinates, weights and values, and combines the results."""

    def __call__(
        self,
        function: Callable[[Array, Array, Array], Array],
        combine: Callable[[Array, Array], Array],
    ) -> Array: ...


def bounding_box(reduce: Reducer, unwrap: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the least and the greatest value of each unwrapped coordinate, over all chunks."""

    def extremes(coordinates: Array, *_: Array) -> Array:
        axes = unwrap(coordinates).T
        negated_lower = [-np.min(axis, initial=np.inf) for axis in axes]
        upper = [np.max(axis, initial=-np.inf) for axis in axes]
        return np.array([negated_lower, upper])  # so that one maximum combines both

    negated_lower, upper = reduce(extremes, np.maximum)
    return -negated_lower, upper


@dataclass(frozen=True)
class Plane:
    """Euclidean space of one to three dimensions, with the bounding box of the data."""

    lower: Array
    upper: Array
    scales: Array | None = None  # how much of each axis is a unit of distance; their product is 1
    origin: Array | None = None  # of the points; by default the middle of the box

    axis_names = ("x", "y", "z")
    further = ()
    diameter = 0.0  # of the sphere, in a spherical geometry; 0 means that distances are straight

    @classmethod
    def enclosing(cls, reduce: Reducer) -> "Plane":
        """Return the geometry with the bounding box of the data that ``reduce`` ranges over."""
        return cls(*bounding_box(reduce, lambda coordinates: coordinates))

    @staticmethod
    def check(coordinates: Array, name: str) -> None:
        """Raise if the coordinates are invalid. On the plane, all finite ones are valid."""

    def scaled(self, scales: Array) -> "Plane":
        """Return the plane whose axes have scales in this proportion."""
        return replace(self, scales=scales / np.exp(np.log(scales).mean()))

    def with_box_of(self, other: Any) -> "Plane":
        """Return the geometry with the bounding box of ``other``, and the same ``embed``."""
        return replace(self, lower=other.lower, upper=other.upper, origin=self._origin)

    @property
    def _origin(self) -> Array:
        return (self.lower + self.upper) / 2 if self.origin is None else self.origin

    def unscaled(self) -> "Plane":
        """Return the geometry with distances in the user's units."""
        return replace(self, scales=None)

    @property
    def has_one_unit(self) -> bool:
        """Whether a unit of each coordinate is the same distance."""
        return self.scales is None

    @property
    def has_alike_axes(self) -> bool:
        """Whether the axes' scales are within a factor ``SAME_UNIT_RATIO`` of each other."""
        return bool(self.units.max() < SAME_UNIT_RATIO * self.units.min())

    @property
    def units(self) -> Array:
        """The length along each axis that counts as one unit of distance."""
        return np.ones(self.dimension) if self.scales is None else self.scales

    @property
    def unit(self) -> str:
        """The name of the unit of distance."""
        return "coordinate units" if self.has_one_unit else "the geometric mean of the axes' units"

    @property
    def space(self) -> "Plane":
        """The geometry without further axes."""
        return self

    def places(self, points: Array) -> Array:
        """Return the spatial columns of the points, without time or height."""
        return points[:, : self.dimension]

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def region(self) -> Array:
        """The least and greatest value of each coordinate, one row for each."""
        return np.column_stack([self.lower, self.upper])

    def unwrap(self, coordinates: Array) -> Array:
        """Return coordinates as the bounding box counts them. Only longitudes ever change."""
        return coordinates

    def embed(self, coordinates: Array) -> Array:
        """Turn coordinates into points."""
        return np.asarray((coordinates - self._origin) / self.units)

    def coordinates(self, points: Array) -> Array:
        """Turn points into coordinates."""
        return np.asarray(points * self.units + self._origin)

    def distance(self, chord: Any) -> Any:
        """Convert a chord to the distance along the surface."""
        return chord

    def chord(self, distance: Any) -> Any:
        """Convert a distance along the surface to a chord."""
        return distance

    def trend(self, coordinates: Array) -> Array:
        """Return the regressors of a linear trend, starting with one for each coordinate."""
        return coordinates

    def trend_names(self, labels: list[str]) -> list[str]:
        """Return the names of the trend's regressors, from those of the coordinates."""
        return labels

    def frames(self, points: Array) -> Array:
        """Return the unit vectors along the coordinate axes at each point, as columns."""
        return np.eye(self.dimension)[None]

    def common_frame(self, points: Array) -> Array:
        """Return one set of unit vectors, as columns, that serves as axes at all the points."""
        return np.eye(self.dimension)

    def lattice(self, near: Tree, margin: float, spacing: float) -> Array:
        """Return the nodes of a triangular lattice within ``margin`` of the points in ``near``."""
        radius = np.linalg.norm(np.maximum(near.maxes, -near.mins))
        return flat_lattice(near, margin, spacing, self.dimension, float(radius))

    def triangulate(self, points: Array) -> Array:
        """Return the Delaunay simplices, as rows of indices."""
        return delaunay(points)
