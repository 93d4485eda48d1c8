"""Shapely's geometries: checked, reprojected, and taken apart into centres and outlines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._geometry.outlines import LINES, POINTS, POLYGONS, Outlines
from .._geometry.sphere import EARTH_RADIUS
from .._utils.typing import Array
from .._utils.warning import warn

_FIRST_COLLECTION = 4  # among Shapely's type ids
_SMALL_POLYGON = 10  # degrees: a compact polygon up to this size may cross the date line unwarned
_SLIVER_RATIO = 10  # height over width, from which a polygon counts as a sliver
_BEND_TOLERANCE = 1e-3  # the greatest deviation of a reprojected edge, over its length
_NEGLIGIBLE_METRES = 0.01  # a smaller deviation is ignored
_DISCONTINUITY_METRES = 1e5  # an edge still so long after all splits crosses a cut in the map
_MOST_SPLITS = 10  # each into thirds, so that the equator ends in steps of less than 1 km


def centres_and_outlines(
    geometries: Array, labels: Any, is_on_sphere: bool
) -> tuple[Array, Outlines | None]:
    """Return the geometries' centroids, and their outlines, or None if all are single points."""
    import shapely

    if not shapely.get_type_id(geometries).any():
        _refuse_invalid(geometries, ~shapely.is_valid(geometries), labels)
        return shapely.get_coordinates(geometries), None
    parts, owners, dimensions = checked_parts(geometries, labels, is_on_sphere)
    sizes = np.choose(dimensions[owners], [1.0, shapely.length(parts), shapely.area(parts)])
    middles, shares = shapely.get_coordinates(shapely.centroid(parts)), sizes + 1e-300
    shares /= np.bincount(owners, shares)[owners]
    centres = np.column_stack([np.bincount(owners, shares * axis) for axis in middles.T])

    vertices, chains, part_of = _vertices_and_chains(shapely.normalize(parts))
    is_point = dimensions[owners[part_of[chains]]] == POINTS
    first = np.flatnonzero((np.diff(chains, append=-1) == 0) | is_point)
    part_of = part_of[chains[first]]
    edges = np.stack([vertices[first], vertices[first + ~is_point[first]]], axis=1)
    edges -= centres[owners[part_of], None]
    latitudes = centres[:, 1] if is_on_sphere else None
    return centres, Outlines(edges, part_of, owners, dimensions, latitudes)


def checked_parts(geometries: Array, labels: Any, is_on_sphere: bool) -> tuple[Array, Array, Array]:
    """Return ``_single_parts``, with continuous longitudes. Raise if a geometry is invalid."""
    import shapely

    parts, owners, dimensions = _single_parts(geometries)
    is_invalid = ~shapely.is_valid(geometries)
    if is_on_sphere and np.isfinite(shapely.bounds(parts)).all():
        jumps, is_ambiguous = _date_line_jumps(parts)
        parts, is_moved = _unwrapped(parts, owners, labels, jumps)
        _warn_of_long_edges(owners[is_ambiguous], owners[is_moved], labels)
        is_invalid[owners[is_moved]] = False
        is_invalid[owners[~shapely.is_valid(parts)]] = True
    _refuse_invalid(geometries, is_invalid, labels)
    return parts, owners, dimensions


def _single_parts(geometries: Array) -> tuple[Array, Array, Array]:
    """Return the single parts, the geometry that each belongs to, and each geometry's dimension.

    Of a mixed collection only the parts of the highest dimension count, as in its centroid.
    """
    import shapely

    parts, owners = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= _FIRST_COLLECTION).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        owners = owners[within]
    own = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
    dimensions = np.full(len(geometries), POINTS)
    np.maximum.at(dimensions, owners, own)
    return parts[own == dimensions[owners]], owners[own == dimensions[owners]], dimensions


def refuse_rows(is_bad: Array, labels: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the first few rows with a problem, by their index."""
    if len(rows := np.flatnonzero(is_bad)):
        raise ValueError(
            f"{len(rows)} row(s) {problem} (index {_first_few(labels, rows)}). {remedy}"
        )


def _first_few(labels: Any, rows: Array) -> str:
    return ", ".join(map(str, labels[rows[:5]])) + ", …" * (len(rows) > 5)


def _refuse_invalid(geometries: Array, is_invalid: Array, labels: Any) -> None:
    import shapely

    if is_invalid.any():
        reason = shapely.is_valid_reason(geometries[is_invalid.argmax()])
        remedy = f"The first has: {reason}. Repair them with make_valid(), or drop them."
        refuse_rows(is_invalid, labels, "have an invalid geometry", remedy)


def _vertices_and_chains(parts: Array) -> tuple[Array, Array, Array]:
    """Return all vertices, the chain (ring, line or point) of each, and the part of each chain."""
    import shapely

    rings, part_of = shapely.get_rings(parts, return_index=True)
    others = np.flatnonzero(shapely.get_dimensions(parts) <= LINES)
    part_of = np.append(part_of, others)
    order = part_of.argsort(kind="stable")
    vertices, chains = shapely.get_coordinates(
        np.append(rings, parts[others])[order], return_index=True
    )
    return vertices, chains, part_of[order]


def _date_line_jumps(parts: Array) -> tuple[Array, Array]:
    """Return the jump in longitude at each vertex, in units of 360°, and the ambiguous parts.

    An edge takes the shorter way round, unless it spans 360°, as that of a band of latitude does.
    """
    import shapely

    vertices, chains, part_of = _vertices_and_chains(parts)
    (lon, lat), is_polygon = vertices.T, shapely.get_dimensions(parts) == POLYGONS
    steps = np.diff(lon, prepend=0) * (np.diff(chains, prepend=-1) == 0)
    # A track may stop at the date line, and go on from the other edge of the map.
    goes_on = ~is_polygon[part_of[chains]] & (steps * np.roll(steps, 1) < 0)
    jumps = np.sign(steps) * ((np.abs(steps) > 180) & ((np.abs(steps) < 360 - 1e-9) | goes_on))
    is_ambiguous = np.zeros(len(parts), dtype=bool)
    if not jumps.any():
        return jumps, is_ambiguous

    # A ring that is closed along a pole stays closed, even if its corners fall short of ±180°.
    along_pole = np.minimum(np.abs(lat), np.abs(np.roll(lat, 1))) > 89.9
    jumps[along_pole & (np.bincount(chains, jumps) != 0)[chains]] = 0

    # A box from −179.9° to 179.9° has the same corners as a strip across the date line.
    crossing = np.flatnonzero((np.bincount(part_of[chains], jumps != 0) > 0) & is_polygon)
    shells = shapely.get_exterior_ring(parts[crossing])
    is_convex = shapely.area(shapely.polygons(shells)) > 0.999 * shapely.area(
        shapely.convex_hull(shells)
    )
    starts = np.flatnonzero(np.diff(chains, prepend=-1))
    short, outer = lon - 360 * np.cumsum(jumps), part_of.searchsorted(crossing)
    width, height = (
        (np.maximum.reduceat(axis, starts) - np.minimum.reduceat(axis, starts))[outer]
        for axis in (short, lat)
    )
    is_convex &= np.bincount(chains, jumps)[outer] == 0  # or it goes round a pole
    is_sliver = height >= _SLIVER_RATIO * width
    is_large = np.maximum(width, height) > _SMALL_POLYGON
    # In GeoJSON and shapely.box the interior is left of the ring, and it contains the holes.
    has_holes = shapely.get_num_interior_rings(parts[crossing]) > 0
    is_band = is_sliver & is_large & shapely.is_ccw(shells)
    is_band |= has_holes & shapely.is_valid(parts[crossing])
    jumps[np.isin(part_of[chains], crossing[is_convex & is_band])] = 0
    is_ambiguous[crossing] = is_convex & (is_sliver | is_large) & ~has_holes
    return jumps, is_ambiguous


def _warn_of_long_edges(ambiguous: Array, crossing: Array, labels: Any) -> None:
    """Warn which way round the globe the edges of the ``ambiguous`` rows were taken to go."""
    for rows, way in [
        (np.intersect1d(ambiguous, crossing), "across the date line"),
        (np.setdiff1d(ambiguous, crossing), "the long way round"),
    ]:
        if len(rows):
            warn(
                f"{len(rows)} row(s) have an edge of more than 180° of longitude, which was taken "
                f"to go {way} (index {_first_few(labels, rows)}). To go the long way round, add "
                "vertices with segmentize(90). To cross the date line, cut them at 180°."
            )


def _unwrapped(parts: Array, owners: Array, labels: Any, jumps: Array) -> tuple[Array, Array]:
    """Return the parts with continuous longitudes, and a mask of those that changed."""
    import shapely

    vertices, chains, part_of = _vertices_and_chains(parts)
    lon, starts = vertices[:, 0], np.flatnonzero(np.diff(chains, prepend=-1))
    turns = np.cumsum(jumps)
    turns -= turns[starts][chains]
    is_ring = shapely.get_dimensions(parts)[part_of] == POLYGONS
    is_open = is_ring & (turns[np.append(starts[1:], len(lon)) - 1] != 0)
    refuse_rows(
        np.isin(np.arange(len(labels)), owners[part_of[is_open]]),
        labels,
        "have a ring that goes round a pole, or a single edge of more than 180° of longitude",
        "Add vertices with segmentize(90), close the ring along the 180th meridian and through "
        "the pole, or work in a polar projection.",
    )
    # Holes and islands then join the first ring, on whichever side of the line that is.
    middles = np.mean([f.reduceat(lon - 360 * turns, starts) for f in (np.minimum, np.maximum)], 0)
    first = owners[part_of].searchsorted(owners[part_of])
    turns += np.rint((middles - middles[first]) / 360)[chains]
    moved = shapely.transform(parts, lambda flat: flat - np.outer(turns, [360, 0]))
    return moved, np.bincount(part_of[chains], turns != 0) > 0


def reprojected(series: Any, crs: Any, name: str, is_on_sphere: bool) -> Any:
    """Return a GeoSeries in ``crs``, with vertices added so that edges keep their paths.

    Its polygons and lines become collections of their parts.
    """
    import pyproj
    import shapely

    moved, labels = series.to_crs(crs), series.index
    problem = f"of {name} have no place in {moved.crs.name!r}"
    remedy = "Check that their own CRS is the right one, and that x is the longitude or the easting"
    is_outside = ~np.isfinite(moved.bounds.to_numpy()).all(axis=1)
    refuse_rows(is_outside, labels, problem, f"{remedy}.")
    geometries = np.asarray(series.array)
    if not shapely.get_dimensions(geometries).any():
        return moved

    parts, owners, _ = _single_parts(geometries)
    vertices, chains, part_of = _vertices_and_chains(parts)
    rows, jumps, ambiguous = owners[part_of[chains]], np.zeros(len(vertices)), owners[:0]
    if series.crs.is_geographic:
        degrees = np.degrees(series.crs.axis_info[0].unit_conversion_factor)
        in_degrees = shapely.transform(parts, lambda points: degrees * points)
        turns, is_ambiguous = _date_line_jumps(in_degrees)
        jumps, ambiguous = turns * round(360 / degrees), owners[is_ambiguous]
    transformer = pyproj.Transformer.from_crs(series.crs, moved.crs, always_xy=True)
    metres = moved.crs.axis_info[0].unit_conversion_factor
    metres *= 1000 * EARTH_RADIUS if moved.crs.is_geographic else 1

    def project(points: Array) -> Array:
        return np.column_stack(transformer.transform(*points.T))

    def in_rows(chosen: Array) -> Array:
        return np.bincount(rows[chosen], minlength=len(labels)) > 0

    points, origins, broken = _project_edges(vertices, chains, jumps, project, metres, is_on_sphere)
    if (is_long := in_rows(broken) & in_rows(jumps != 0)).any():  # the map ends at the date line
        jumps[is_long[rows]], ambiguous = 0, np.union1d(ambiguous, np.flatnonzero(is_long))
        points, origins, broken = _project_edges(
            vertices, chains, jumps, project, metres, is_on_sphere
        )
    remedy += ". If they reach over the edge of that map, cut them there."
    refuse_rows(in_rows(broken), labels, problem, remedy)
    _warn_of_long_edges(ambiguous, rows[jumps != 0], labels)

    parts = _rebuilt(parts, points, chains[origins], part_of)
    is_valid = shapely.is_valid(geometries)
    if is_on_sphere:
        turns = np.rint(np.diff(points[:, 0], prepend=0) / 360)
        parts = _unwrapped(parts, owners, labels, turns)[0]
    else:  # where a band or a cap was cut at 180°, its two sides may now meet
        meets = is_valid[owners] & ~shapely.is_valid(parts)
        parts[meets] = shapely.make_valid(parts[meets])
    # The parts of a collection may touch, as those that were cut at 180° will. What was invalid
    # for another reason than a jump is left as it is, to be refused.
    whole = shapely.geometrycollections(parts, indices=owners)
    whole = np.where(is_valid | in_rows(jumps != 0), whole, np.asarray(moved.array))
    return type(series)(whole, labels, moved.crs, name=series.name)


def _project_edges(
    vertices: Array,
    chains: Array,
    jumps: Array,
    project: Callable[[Array], Array],
    metres: float,
    is_on_sphere: bool,
) -> tuple[Array, Array, Array]:
    """Project vertices, and subdivide each edge until its image is nearly straight.

    Return the points, the original vertex that each follows, and the first vertices of the edges on
    which the projection is undefined or discontinuous.
    """
    steps = np.diff(vertices, axis=0) - np.outer(jumps[1:], [1, 0])
    found = [(project(vertices), np.arange(len(vertices)), np.zeros(len(vertices)))]
    edges = np.flatnonzero(np.diff(chains) == 0)
    starts, first, last = np.zeros(len(edges)), found[0][0][edges], found[0][0][edges + 1]
    broken = []
    for third in 3.0 ** -np.arange(1, _MOST_SPLITS + 1):
        # Two probes, since an edge that bends like an S passes through the middle of its chord.
        fractions = starts + third * np.arange(3)[:, None]
        probes = [project(vertices[edges] + t[:, None] * steps[edges]) for t in fractions[1:]]
        path = np.stack([first, *probes, last])
        is_finite = np.isfinite(path).all(axis=(0, 2))
        broken.append(edges[~is_finite])
        path[:, ~is_finite] = 0
        legs = np.diff(path, axis=0)
        if is_on_sphere:
            legs[..., 0] -= 360 * np.rint(legs[..., 0] / 360)
        chords = legs.sum(axis=0)
        deviations, lengths = np.hypot(*(legs[::2] - chords / 3).T).max(axis=1), np.hypot(*chords.T)
        bent = deviations > _BEND_TOLERANCE * lengths + _NEGLIGIBLE_METRES / metres
        bent |= is_on_sphere & (lengths > 90)  # lest it be taken the other way round
        found += [(path[k, bent], edges[bent], fractions[k, bent]) for k in (1, 2)]
        edges, starts = np.tile(edges[bent], 3), fractions[:, bent].ravel()
        first, last = path[:3, bent].reshape(-1, 2), path[1:, bent].reshape(-1, 2)
    if not is_on_sphere:  # on the sphere, a discontinuity is only an edge that passes a pole
        broken.append(edges[np.hypot(*(last - first).T) > _DISCONTINUITY_METRES / metres])
    points, origins, fractions = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort([fractions, origins])
    return points[order], origins[order], np.concatenate(broken)


def _rebuilt(parts: Array, points: Array, chains: Array, part_of: Array) -> Array:
    """Return parts of the same kinds, whose rings and lines go through new points."""
    import shapely

    kinds = shapely.get_dimensions(parts)[part_of]
    built = shapely.points(points[chains.searchsorted(np.arange(len(kinds)))])
    for kind, build in (LINES, shapely.linestrings), (POLYGONS, shapely.linearrings):
        if (own := kinds[chains] == kind).any():
            build(points[own], indices=chains[own], out=built)
    parts, is_ring = built[part_of.searchsorted(np.arange(len(parts)))], kinds == POLYGONS
    if is_ring.any():
        shapely.polygons(built[is_ring], indices=part_of[is_ring], out=parts)
    return np.asarray(parts)
