"""A space with further axes that have units of their own: height on the sphere, and time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.typing import Array
from .plane import Plane
from .sphere import Sphere


@dataclass(frozen=True)
class Extended:
    """Each point is a point of the space, then (value − start) / scale for each further axis."""

    space: Plane | Sphere
    further: list[str]  # the axes' names
    starts: Array
    ends: Array
    scales: Array  # how much of each axis counts as a unit of distance

    has_one_unit = False

    @property
    def axis_names(self) -> tuple[str, ...]:
        return (*self.space.axis_names[: self.space.dimension], *self.further)

    @property
    def dimension(self) -> int:
        return self.space.dimension + len(self.further)

    @property
    def lower(self) -> Array:
        return np.append(self.space.lower, self.starts)

    @property
    def upper(self) -> Array:
        return np.append(self.space.upper, self.ends)

    @property
    def region(self) -> Array:
        return np.vstack([self.space.region, np.column_stack([self.starts, self.ends])])

    def with_box_of(self, other: Any) -> "Extended":
        space = self.space.with_box_of(other.space)
        return replace(self, space=space, starts=other.starts, ends=other.ends)

    def check(self, coordinates: Array, name: str) -> None:
        self.space.check(coordinates, name)

    def places(self, points: Array) -> Array:
        return self.space.places(points)

    def unwrap(self, coordinates: Array) -> Array:
        spatial, further = np.hsplit(coordinates, [self.space.dimension])
        return np.hstack([self.space.unwrap(spatial), further])

    def embed(self, coordinates: Array) -> Array:
        spatial, further = np.hsplit(coordinates, [self.space.dimension])
        return np.hstack([self.space.embed(spatial), (further - self.starts) / self.scales])

    def coordinates(self, points: Array) -> Array:
        places, further = np.hsplit(points, [-len(self.further)])
        return np.hstack([self.space.coordinates(places), self.starts + further * self.scales])

    def distance(self, chord: Any) -> Any:
        return self.space.distance(chord)

    def chord(self, distance: Any) -> Any:
        return self.space.chord(distance)

    def trend(self, coordinates: Array) -> Array:
        spatial, further = np.hsplit(coordinates, [self.space.dimension])
        slopes, others = np.hsplit(self.space.trend(spatial), [self.space.dimension])
        return np.hstack([slopes, further, others])

    def trend_names(self, labels: list[str]) -> list[str]:
        dimension = self.space.dimension
        return labels + self.space.trend_names(labels[:dimension])[dimension:]
