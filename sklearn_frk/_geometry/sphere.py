"""The surface of the Earth, with great-circle distances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from .._utils.typing import Array, Tree
from .lattice import delaunay, flat_lattice, icosahedral_lattice, sheared
from .plane import Reducer, bounding_box

EARTH_RADIUS = 6371.0088  # km, the mean radius
_SEAM = 180.000_123  # degrees west of the meridian; no regular grid has a column there
_WIDEST_CAP = np.radians(70)  # beyond this, one flat chart distorts a lattice too much
_GLOBAL_WIDTH = 330  # degrees of longitude; wider data are taken to go round the globe
_LONGITUDE_SLACK = 30  # degrees between the plain and the circular mean of longitudes that agree
_ROUNDING = 1e-7  # a shorter mean of unit vectors has no direction
# The limits of a region, in degrees. Gridded data would meet round ones up to rounding error.
_WIDEST_REGION = 180.001
_HIGHEST_REGIONAL_LATITUDE = 89.001


@dataclass(frozen=True)
class Sphere:
    """The globe, with longitude counted from the data's own central meridian.

    Counting so makes every result indifferent to where longitude zero lies.
    """

    meridian: float
    lower: Array
    upper: Array

    axis_names = ("lon", "lat")
    unit = "km"
    dimension = 2
    further = ()
    diameter = 2 * EARTH_RADIUS
    has_one_unit = True
    has_alike_axes = True
    units = np.ones(2)

    @classmethod
    def enclosing(cls, reduce: Reducer) -> "Sphere":
        """Return the sphere with the data's central meridian and bounding box."""

        def totals(coordinates: Array, weight: Array, values: Array) -> Array:
            """The sums of x, y, longitude and mass; a row for each of two choices of mass."""
            cls.check(coordinates, "X")
            terms = np.column_stack([unit_vectors(coordinates)[:, :2], coordinates[:, 0]])
            return np.array(
                [[*(mass @ terms), np.abs(mass).sum()] for mass in (weight, weight * values)]
            )

        sums = reduce(totals, np.add)
        # The circular mean of longitude. If that is undefined, weight it by the values too.
        centres = [np.arctan2(y, x) for x, y, _, mass in sums if np.hypot(x, y) > _ROUNDING * mass]
        meridian = float(np.degrees(centres[0])) if centres else 0.0
        _, _, longitude_sum, weight_sum = sums[0]
        if abs(longitude_sum - (meridian + 360) * weight_sum) < _LONGITUDE_SLACK * weight_sum:
            meridian += 360  # the user counts from 0 to 360, and intercept_ should too
        return cls(meridian, *bounding_box(reduce, lambda lon_lat: _unwrap(lon_lat, meridian)))

    @staticmethod
    def check(coordinates: Array, name: str) -> None:
        """Refuse what cannot be longitude and latitude in degrees."""
        for axis, label, limit in ((1, "latitude", 90), (0, "longitude", 720)):
            worst = np.abs(coordinates[:, axis]).max(initial=0)
            if worst > limit + 1e-9:
                raise ValueError(
                    f"metric='great_circle' reads the coordinates in {name} as (longitude, "
                    f"latitude) in degrees, but a {label} reaches ±{worst:g}, beyond ±{limit}. "
                    "If the columns are swapped, set coords; if they are projected coordinates, "
                    "use metric='euclidean'."
                )

    @property
    def space(self) -> "Sphere":
        return self

    def with_box_of(self, other: Any) -> "Sphere":
        shift = np.array([(other.meridian - self.meridian + 180) % 360 - 180, 0])
        lower = other.lower + shift
        upper = other.upper + shift
        if lower[0] < -_SEAM or upper[0] > 360 - _SEAM:
            lower[0] = -_SEAM
            upper[0] = 360 - _SEAM
        return Sphere(self.meridian, lower, upper)

    def unscaled(self) -> "Sphere":
        return self

    def places(self, points: Array) -> Array:
        return points[:, :3]

    @property
    def region(self) -> Array:
        region = np.column_stack([self.lower, self.upper])
        region[0] = (-180, 180) if np.ptp(region[0]) > _GLOBAL_WIDTH else region[0] + self.meridian
        return region

    def unwrap(self, coordinates: Array) -> Array:
        return _unwrap(coordinates, self.meridian)

    def embed(self, coordinates: Array) -> Array:
        return EARTH_RADIUS * unit_vectors(self.unwrap(coordinates))

    def coordinates(self, points: Array) -> Array:
        """Return longitudes and latitudes; longitudes in 0 to 360 if the meridian is past 180."""
        lon, lat = np.degrees(_lon_lat_radians(points))
        west = 0 if self.meridian > 180 else -180
        return np.column_stack([(lon + self.meridian - west) % 360 + west, lat])

    def distance(self, chord: Any) -> Any:
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))

    def chord(self, distance: Any) -> Any:
        """Convert a distance to a chord; at the antipode a little too long, to include it."""
        half_angle = distance / (2 * EARTH_RADIUS)
        return 2 * EARTH_RADIUS * np.where(half_angle < np.pi / 2, np.sin(half_angle), 1.001)

    def trend(self, coordinates: Array) -> Array:
        """Return the trend's regressors: (lon, lat) in a region, or else (0, lat) and harmonics."""
        lon, lat = self.unwrap(coordinates).T
        if self._is_regional:
            # Linear over the data, and folded back on the far side so as to have no seam.
            middle = (self.lower[0] + self.upper[0]) / 2
            folded = np.abs((lon - middle - 90) % 360 - 180) - 90
            return np.column_stack([self.meridian + middle + folded, lat])
        # Round the globe or at a pole longitude has no slope, so use its first harmonic instead.
        return np.column_stack([np.zeros_like(lon), lat, unit_vectors(coordinates)[:, :2]])

    def trend_names(self, labels: list[str]) -> list[str]:
        return labels if self._is_regional else [*labels, "cos(lat) cos(lon)", "cos(lat) sin(lon)"]

    @property
    def _is_regional(self) -> bool:
        """Whether the data lie within half the longitudes, and away from the poles."""
        width = self.upper[0] - self.lower[0]
        poleward = max(self.upper[1], -self.lower[1])
        return bool(width < _WIDEST_REGION and poleward < _HIGHEST_REGIONAL_LATITUDE)

    def frames(self, points: Array) -> Array:
        """Return the unit vectors east and north at each point, as columns."""
        lon, lat = _lon_lat_radians(points)
        east = [-np.sin(lon), np.cos(lon), np.zeros_like(lon)]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        return np.array([east, north]).T

    def common_frame(self, points: Array) -> Array:
        """Return east and north at the points' centre, or no vectors if they are too far apart."""
        centre, angle = _enclosing_cap(points)
        n_vectors = 2 if angle < _WIDEST_CAP else 0
        return np.asarray(self.frames(centre[None])[0, :, :n_vectors])

    def lattice(self, near: Tree, margin: float, spacing: float) -> Array:
        centre, angle = _enclosing_cap(near.data)
        if angle + margin / EARTH_RADIUS > _WIDEST_CAP:
            return icosahedral_lattice(near, float(self.chord(margin)), spacing, EARTH_RADIUS)
        tangents = self.frames(centre[None])[0]

        def chart(flat: Array) -> Array:  # the inverse of Lambert's equal-area projection
            rise = np.minimum((flat**2).sum(axis=1, keepdims=True) / (2 * EARTH_RADIUS**2), 2)
            points = np.sqrt(1 - rise / 2) * flat @ tangents.T + EARTH_RADIUS * (1 - rise) * centre
            return np.asarray(points)

        return flat_lattice(near, margin, spacing, 2, angle * EARTH_RADIUS, chart)

    def triangulate(self, points: Array) -> Array:
        centre, angle = _enclosing_cap(points)
        if angle < np.pi / 2:  # stereographic projection preserves Delaunay triangulations
            flat = points @ self.frames(centre[None])[0]
            return delaunay(flat / (EARTH_RADIUS + points @ centre)[:, None])
        if np.linalg.matrix_rank(points - points[0], tol=1e-6 * EARTH_RADIUS) < 3:
            return delaunay(points)
        return np.asarray(ConvexHull(sheared(points)).simplices)


def _unwrap(coordinates: Array, meridian: float) -> Array:
    """Return coordinates with longitudes counted from the meridian, and as 0 at the poles."""
    lon, lat = coordinates.T
    lon = (lon - meridian + _SEAM) % 360 - _SEAM
    return np.column_stack([np.where(np.abs(lat) >= 90, 0, lon), lat])


def unit_vectors(coordinates: Array) -> Array:
    """Return the unit vector from the centre of the globe to each (longitude, latitude)."""
    lon, lat = np.radians(coordinates.T)
    cos_lat = np.cos(lat)
    return np.column_stack([cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)])


def _lon_lat_radians(points: Array) -> Array:
    x, y, z = points.T
    return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _enclosing_cap(points: Array) -> tuple[Array, float]:
    """Return the centre and the angular radius of a spherical cap that holds the points."""
    centre = points.mean(axis=0) / EARTH_RADIUS
    if np.linalg.norm(centre) < 1e-3:
        return np.array([1.0, 0.0, 0.0]), np.pi
    centre /= np.linalg.norm(centre)
    if np.hypot(*centre[:2]) < _ROUNDING:  # at a pole, rounding errors must not choose the east
        centre = np.array([0.0, 0.0, np.sign(centre[2])])
    chord = np.linalg.norm(points / EARTH_RADIUS - centre, axis=1).max()
    return centre, 2 * float(np.arcsin(min(chord / 2, 1)))
