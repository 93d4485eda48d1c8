"""Points that stand for the polygons and lines on which a map will be made."""

from typing import Any

import numpy as np

from .._geometry.outlines import POINTS, POLYGONS
from .._geometry.sphere import Sphere
from .._utils.typing import Array
from .geometries import split_off_geometry
from .shapes import are_points, checked_parts, reprojected, sizes_of

_N_POINTS = 2000


def fill_shapes(targets: Any, crs: Any, is_on_sphere: bool) -> Any:
    """Return a GeoSeries of points spread over the targets, or the targets if they have no extent.

    Polygons, lines and points each get a share that is in proportion to their number of rows.
    """
    targets = _shapes_as_series(targets)
    found = split_off_geometry(targets)
    if found is None or are_points(np.asarray(found.series.array)):
        return targets
    import geopandas
    import shapely

    series = found.series
    if crs is not None and series.crs is not None and series.crs != crs:
        series = reprojected(series, crs, "targets", is_on_sphere)
    parts, owners, dimensions = checked_parts(np.asarray(series.array), series.index, is_on_sphere)
    if is_on_sphere:
        Sphere.check(shapely.get_coordinates(parts), "targets")
    random = np.random.default_rng(0)
    points = []
    for dimension, n_rows in zip(*np.unique(dimensions, return_counts=True), strict=True):
        count = int(np.ceil(_N_POINTS * n_rows / len(series)))
        own_parts = parts[dimensions[owners] == dimension]
        points.append(_sample(own_parts, count, is_on_sphere, random))
    return geopandas.GeoSeries(np.concatenate(points))


def _shapes_as_series(targets: Any) -> Any:
    """Return one of Shapely's geometries, or a list of them, as a GeoSeries; all else as it is."""
    is_sequence = isinstance(targets, list | tuple | np.ndarray) and len(targets)
    first = targets[0] if is_sequence else targets
    if not isinstance(getattr(first, "geom_type", None), str):
        return targets
    import geopandas

    return geopandas.GeoSeries(targets)


def _sample(parts: Array, count: int, is_on_sphere: bool, random: np.random.Generator) -> Array:
    """Draw points uniformly from some single geometries of one dimension."""
    import shapely

    dimension = shapely.get_dimensions(parts[0])
    parts = parts[np.lexsort(shapely.bounds(parts).T)]  # so that the rows' order does not matter
    if dimension == POLYGONS:
        parts, sizes = _chords(parts, is_on_sphere, random)
    else:
        sizes = sizes_of(parts)
    drawn = random.choice(parts, count, p=sizes / sizes.sum())
    if dimension == POINTS:
        return drawn
    return np.asarray(shapely.line_interpolate_point(drawn, random.random(count), normalized=True))


def _chords(
    polygons: Array, is_on_sphere: bool, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return random west-to-east chords of the polygons, and the area that each stands for.

    Rejection sampling from bounding boxes would take seconds for a corridor along a road.
    """
    import shapely

    shares = shapely.area(polygons)
    shares /= shares.sum()
    crossed = np.sort(random.choice(len(polygons), _N_POINTS, p=shares))
    west, south, east, north = shapely.bounds(polygons[crossed]).T
    y = random.uniform(south, north)
    lines = shapely.linestrings(np.column_stack([west, east]), np.column_stack([y, y]))

    # Each polygon is cut once, by all of its lines together.
    chosen, group = np.unique(crossed, return_inverse=True)
    cuts = shapely.intersection(polygons[chosen], shapely.multilinestrings(lines, indices=group))
    chords, cut_of_chord = shapely.get_parts(cuts, return_index=True)
    heights = (north - south)[crossed.searchsorted(chosen)]
    spacings = heights / (_N_POINTS * shares[chosen])
    areas = shapely.length(chords) * spacings[cut_of_chord]
    if is_on_sphere:  # a square degree shrinks towards the poles
        areas *= np.cos(np.radians(shapely.bounds(chords)[:, 1]))
    return chords, areas
