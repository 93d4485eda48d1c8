"""A space with further axes that have units of their own: height on the sphere, and time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.typing import Array
from .plane import Plane
from .sphere import Sphere


@dataclass(frozen=True)
class Extended:
    """A point is a point of the space, its *place*, and then each further axis over its scale."""

    space: Plane | Sphere
    further: list[str]  # the axes' names
    starts: Array
    ends: Array
    scales: Array  # how much of each axis counts as a unit of distance

    has_one_unit = False

    @property
    def axis_names(self) -> tuple[str, ...]:
        """What a grid calls each coordinate."""
        return (*self.space.axis_names[: self.space.dimension], *self.further)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.space.dimension + len(self.further)

    @property
    def lower(self) -> Array:
        """The least value of each unwrapped coordinate."""
        return np.append(self.space.lower, self.starts)

    @property
    def upper(self) -> Array:
        """The greatest value of each."""
        return np.append(self.space.upper, self.ends)

    @property
    def region(self) -> Array:
        """The least and greatest value of each coordinate, one row for each."""
        return np.vstack([self.space.region, np.column_stack([self.starts, self.ends])])

    def around(self, other: Any) -> "Extended":
        """Take the bounding box of other data, and keep the scales and every place's point."""
        space = self.space.around(other.space)
        return replace(self, space=space, starts=other.starts, ends=other.ends)

    def check(self, coordinates: Array, name: str) -> None:
        """Refuse what cannot be coordinates in the space."""
        self.space.check(coordinates, name)

    def places(self, points: Array) -> Array:
        """The part of each point that lies in the space."""
        return self.space.places(points)

    def unwrap(self, coordinates: Array) -> Array:
        """Coordinates in the one form that the bounding box uses."""
        spatial, further = np.hsplit(coordinates, [self.space.dimension])
        return np.hstack([self.space.unwrap(spatial), further])

    def embed(self, coordinates: Array) -> Array:
        """Turn coordinates into points."""
        spatial, further = np.hsplit(coordinates, [self.space.dimension])
        return np.hstack([self.space.embed(spatial), (further - self.starts) / self.scales])

    def coordinates(self, points: Array) -> Array:
        """Turn points into coordinates."""
        places, further = np.hsplit(points, [-len(self.further)])
        return np.hstack([self.space.coordinates(places), self.starts + further * self.scales])

    def distance(self, chord: Any) -> Any:
        """The distance in the space that a chord spans."""
        return self.space.distance(chord)

    def chord(self, distance: Any) -> Any:
        """The chord that spans a distance in the space."""
        return self.space.chord(distance)

    def trend(self, coordinates: Array) -> Array:
        """The terms of a linear trend, the slope along each coordinate first."""
        spatial, further = np.hsplit(coordinates, [self.space.dimension])
        slopes, others = np.hsplit(self.space.trend(spatial), [self.space.dimension])
        return np.hstack([slopes, further, others])

    def trend_names(self, labels: list[str]) -> list[str]:
        """What those terms are called."""
        dimension = self.space.dimension
        return labels + self.space.trend_names(labels[:dimension])[dimension:]
