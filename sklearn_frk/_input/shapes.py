"""Shapely's geometries: checked, reprojected, and taken apart into centres and outlines."""

from typing import Any

import numpy as np

from .._geometry import date_line
from .._geometry.chains import Chains
from .._geometry.outlines import POINTS, Outlines
from .._geometry.projection import Projection
from .._geometry.sphere import EARTH_RADIUS
from .._utils.typing import Array

_N_ROWS_NAMED = 5
_LEAST_SIZE = 1e-300  # of a part, whose area may round to zero


def centres_and_outlines(
    geometries: Array, labels: Any, is_on_sphere: bool
) -> tuple[Array, Outlines | None]:
    """Return the geometries' centroids, and their outlines, or None if all are single points."""
    import shapely

    if are_points(geometries):
        _refuse_invalid(geometries, ~shapely.is_valid(geometries), labels)
        return shapely.get_coordinates(geometries), None
    parts, owners, dimensions = checked_parts(geometries, labels, is_on_sphere)
    centres = _centroids(parts, owners)

    chains = Chains.of(shapely.normalize(parts))
    is_point = chains.dimension_of_vertex == POINTS
    starts = np.flatnonzero(chains.begins_edge | is_point)
    ends = np.where(is_point[starts], starts, starts + 1)
    part_of_edge = chains.part_of_vertex[starts]
    edges = np.stack([chains.vertices[starts], chains.vertices[ends]], axis=1)
    edges -= centres[owners[part_of_edge], None]
    latitudes = centres[:, 1] if is_on_sphere else None
    return centres, Outlines(edges, part_of_edge, owners, dimensions, latitudes)


def are_points(geometries: Array) -> bool:
    """Whether every geometry is a single point."""
    import shapely

    return bool(np.all(shapely.get_type_id(geometries) == shapely.GeometryType.POINT))


def sizes_of(parts: Array) -> Array:
    """Return the area of each polygon, the length of each line, and 1 for each point."""
    import shapely

    measures = [1.0, shapely.length(parts), shapely.area(parts)]
    return np.asarray(np.choose(shapely.get_dimensions(parts), measures))


def _centroids(parts: Array, owners: Array) -> Array:
    """Return each geometry's centroid, as the weighted mean of those of its parts."""
    import shapely

    shares = sizes_of(parts) + _LEAST_SIZE
    shares /= np.bincount(owners, shares)[owners]
    centroids = shapely.get_coordinates(shapely.centroid(parts))
    return np.column_stack([np.bincount(owners, shares * axis) for axis in centroids.T])


def checked_parts(geometries: Array, labels: Any, is_on_sphere: bool) -> tuple[Array, Array, Array]:
    """Return ``_single_parts``, with continuous longitudes. Raise if a geometry is invalid."""
    import shapely

    parts, owners, dimensions = _single_parts(geometries)
    is_invalid = ~shapely.is_valid(geometries)
    if is_on_sphere and np.isfinite(shapely.bounds(parts)).all():
        jumps, is_ambiguous = date_line.find_jumps(parts)
        _refuse_long_edges(owners[is_ambiguous], labels)
        parts, moved_rows = _unwrap(parts, owners, jumps, labels)
        # A shape that crosses the date line can be judged only once it is unwrapped.
        is_invalid[moved_rows] = False
        is_invalid[owners[~shapely.is_valid(parts)]] = True
    _refuse_invalid(geometries, is_invalid, labels)
    return parts, owners, dimensions


def _single_parts(geometries: Array) -> tuple[Array, Array, Array]:
    """Return the single parts, the geometry that each belongs to, and each geometry's dimension.

    Of a mixed collection only the parts of the highest dimension count, as in its centroid.
    """
    import shapely

    parts = geometries
    owners = np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, collections = shapely.get_parts(parts, return_index=True)
        owners = owners[collections]
    part_dimensions = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
    dimensions = np.full(len(geometries), POINTS)
    np.maximum.at(dimensions, owners, part_dimensions)
    is_kept = part_dimensions == dimensions[owners]
    return parts[is_kept], owners[is_kept], dimensions


def _unwrap(parts: Array, owners: Array, jumps: Array, labels: Any) -> tuple[Array, Array]:
    """Return the parts with continuous longitudes, and the rows that this changes."""
    import shapely

    chains = Chains.of(parts)
    refuse_rows(
        _mask(owners[date_line.parts_round_a_pole(chains, jumps)], labels),
        labels,
        "have a ring that goes round a pole, or a single edge of more than 180° of longitude",
        "Add vertices with segmentize(90), close the ring along the 180th meridian and through "
        "the pole, or work in a polar projection.",
    )
    turns = date_line.unwrapping_turns(chains, owners, jumps)
    unwrapped = shapely.transform(parts, lambda vertices: vertices - np.outer(turns, [360, 0]))
    return unwrapped, owners[chains.part_of_vertex[turns != 0]]


def reprojected(series: Any, crs: Any, name: str, is_on_sphere: bool) -> Any:
    """Return a GeoSeries in ``crs``, with vertices added so that edges keep their paths.

    Its polygons and lines become collections of their parts.
    """
    import shapely

    labels = series.index
    moved = series.to_crs(crs)
    problem = f"of {name} have no place in {moved.crs.name!r}"
    remedy = (
        "Check that their own CRS is the right one, and that x is the longitude or the easting."
    )
    refuse_rows(~np.isfinite(moved.bounds.to_numpy()).all(axis=1), labels, problem, remedy)
    geometries = np.asarray(series.array)
    if np.all(shapely.get_dimensions(geometries) == POINTS):
        return moved

    parts, owners, _ = _single_parts(geometries)
    chains = Chains.of(parts)
    jumps = _jumps_in_own_units(parts, owners, series)
    has_jumps = _mask(owners[chains.part_of_vertex[jumps != 0]], labels)
    image, broken_parts = _projection(series.crs, moved.crs, is_on_sphere).of_chains(chains, jumps)
    is_broken = _mask(owners[broken_parts], labels)
    # On a map that ends at the date line, an edge cannot take the shorter way across it.
    _refuse_long_edges(np.flatnonzero(is_broken & has_jumps), labels)
    remedy += " If they reach over the edge of that map, cut them there."
    refuse_rows(is_broken, labels, problem, remedy)

    parts = image.to_parts()
    was_valid = shapely.is_valid(geometries)
    if is_on_sphere:
        turns = np.rint(image.differences(image.vertices[:, 0]) / 360)
        parts, _ = _unwrap(parts, owners, turns, labels)
    else:  # where a band or a cap was cut at 180°, its two sides may now meet
        touches_itself = was_valid[owners] & ~shapely.is_valid(parts)
        parts[touches_itself] = shapely.make_valid(parts[touches_itself])
    # The parts of a collection may touch, as those that were cut at 180° will. What was invalid
    # for another reason than a jump is left as it is, to be refused.
    collections = shapely.geometrycollections(parts, indices=owners)
    collections = np.where(was_valid | has_jumps, collections, np.asarray(moved.array))
    return type(series)(collections, labels, moved.crs, name=series.name)


def _jumps_in_own_units(parts: Array, owners: Array, series: Any) -> Array:
    """Return the jump in longitude at each vertex of a GeoSeries, which may count in grads."""
    import shapely

    if not series.crs.is_geographic:
        return np.zeros(shapely.get_num_coordinates(parts).sum())
    degrees_per_unit = np.degrees(series.crs.axis_info[0].unit_conversion_factor)
    in_degrees = shapely.transform(parts, lambda vertices: degrees_per_unit * vertices)
    jumps, is_ambiguous = date_line.find_jumps(in_degrees)
    _refuse_long_edges(owners[is_ambiguous], series.index)
    return np.asarray(jumps * round(360 / degrees_per_unit))


def _projection(source: Any, target: Any, is_on_sphere: bool) -> Projection:
    import pyproj

    metres_per_unit = target.axis_info[0].unit_conversion_factor
    if target.is_geographic:  # the factor gives radians
        metres_per_unit *= 1000 * EARTH_RADIUS
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return Projection(transformer.transform, metres_per_unit, is_on_sphere)


def refuse_rows(is_bad: Array, labels: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the first few rows with a problem, by their index."""
    rows = np.flatnonzero(is_bad)
    if not len(rows):
        return
    named = ", ".join(map(str, labels[rows[:_N_ROWS_NAMED]]))
    if len(rows) > _N_ROWS_NAMED:
        named += ", …"
    raise ValueError(f"{len(rows)} row(s) {problem} (index {named}). {remedy}")


def _refuse_invalid(geometries: Array, is_invalid: Array, labels: Any) -> None:
    import shapely

    if is_invalid.any():
        reason = shapely.is_valid_reason(geometries[is_invalid.argmax()])
        remedy = f"The first has: {reason}. Repair them with make_valid(), or drop them."
        refuse_rows(is_invalid, labels, "have an invalid geometry", remedy)


def _refuse_long_edges(rows: Array, labels: Any) -> None:
    refuse_rows(
        _mask(rows, labels),
        labels,
        "have an edge of more than 180° of longitude, which could go either way round the globe",
        "To go the long way round, add vertices with segmentize(90). To cross the date line, "
        "give the parts on its two sides separately, each ending at ±180°.",
    )


def _mask(rows: Array, labels: Any) -> Array:
    """Return a mask over all the labelled rows that is True at these positions."""
    return np.bincount(rows, minlength=len(labels)) > 0
