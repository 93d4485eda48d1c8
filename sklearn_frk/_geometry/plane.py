"""Euclidean space of one to three dimensions, and the bounding box of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._utils.typing import Array, Tree
from .lattice import delaunay, flat_lattice

ALIKE = 4.0  # axes whose scales differ by less are taken to share a unit, and be merely anisotropic


class Reducer(Protocol):
    """Applies a function to chunks of coordinates, weights and values, and combines the results."""

    def __call__(
        self,
        function: Callable[[Array, Array, Array], Array],
        combine: Callable[[Array, Array], Array],
    ) -> Array: ...


def bounding_box(reduce: Reducer, unwrap: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The least and the greatest value of each unwrapped coordinate."""

    def extremes(coordinates: Array, *_: Array) -> Array:
        axes = unwrap(coordinates).T
        return np.array(
            [[np.max(sign * axis, initial=-np.inf) for axis in axes] for sign in (-1, 1)]
        )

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
    diameter = 0.0  # of the sphere along which distances run: none

    @classmethod
    def enclosing(cls, reduce: Reducer) -> "Plane":
        """The geometry of the data that ``reduce`` ranges over."""
        return cls(*bounding_box(reduce, lambda coordinates: coordinates))

    @staticmethod
    def check(coordinates: Array, name: str) -> None:
        """Any finite coordinates are valid."""

    def scaled(self, scales: Array) -> "Plane":
        """Give the plane whose axes have scales in this proportion."""
        return replace(self, scales=scales / np.exp(np.log(scales).mean()))

    def around(self, other: Any) -> "Plane":
        """Take the bounding box of other data, and keep every place's point."""
        return replace(self, lower=other.lower, upper=other.upper, origin=self._origin)

    @property
    def _origin(self) -> Array:
        return (self.lower + self.upper) / 2 if self.origin is None else self.origin

    def unscaled(self) -> "Plane":
        """Give the plane in the user's units."""
        return replace(self, scales=None)

    @property
    def has_one_unit(self) -> bool:
        """Whether a unit of each coordinate is the same distance."""
        return self.scales is None

    @property
    def has_alike_axes(self) -> bool:
        """Whether the scales are so near that the axes may well share a unit."""
        return bool(self.units.max() < ALIKE * self.units.min())

    @property
    def units(self) -> Array:
        """The scales, or ones."""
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
        """The part of each point that lies in this space."""
        return points[:, : self.dimension]

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    @property
    def region(self) -> Array:
        """The least and greatest value of each coordinate, one row for each."""
        return np.column_stack([self.lower, self.upper])

    def unwrap(self, coordinates: Array) -> Array:
        """Coordinates in the one form that the bounding box uses."""
        return coordinates

    def embed(self, coordinates: Array) -> Array:
        """Turn coordinates into points."""
        return np.asarray((coordinates - self._origin) / self.units)

    def coordinates(self, points: Array) -> Array:
        """Turn points into coordinates."""
        return np.asarray(points * self.units + self._origin)

    def distance(self, chord: Any) -> Any:
        """The distance that a chord spans."""
        return chord

    def chord(self, distance: Any) -> Any:
        """The chord that spans a distance."""
        return distance

    def trend(self, coordinates: Array) -> Array:
        """The terms of a linear trend, the slope along each coordinate first."""
        return coordinates

    def trend_names(self, labels: list[str]) -> list[str]:
        """What those terms are called."""
        return labels

    def frames(self, points: Array) -> Array:
        """Unit vectors along each coordinate, as columns."""
        return np.eye(self.dimension)[None]

    def common_frame(self, points: Array) -> Array:
        """Give one frame of axes that serves all the points."""
        return np.eye(self.dimension)

    def lattice(self, near: Tree, margin: float, spacing: float) -> Array:
        """Nodes of a triangular lattice within ``margin`` of the tree ``near``."""
        radius = np.linalg.norm(np.maximum(near.maxes, -near.mins))
        return flat_lattice(near, margin, spacing, self.dimension, float(radius))

    def triangulate(self, points: Array) -> Array:
        """Delaunay simplices, as rows of indices."""
        return delaunay(points)
