"""The plane, the sphere, and either with further axes. ``Plane`` documents their shared methods.

*Coordinates* are the user's. *Points* are their images in a Euclidean space, where k-d trees find
neighbours, and a *chord* is the straight distance between two points.
"""

from typing import TypeAlias

from .extended import Extended
from .plane import Plane
from .sphere import Sphere

__all__ = ["GEOMETRIES", "Extended", "Geometry", "Plane", "Space", "Sphere"]

Space: TypeAlias = Plane | Sphere
Geometry: TypeAlias = Space | Extended
GEOMETRIES: dict[str, type[Space]] = {"euclidean": Plane, "great_circle": Sphere}
