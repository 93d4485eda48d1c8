"""Shapely's geometries: checked, reprojected, and taken apart into centres and outlines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._geometry.outlines import LINES, POINTS, POLYGONS, Outlines
from .._geometry.sphere import EARTH_RADIUS
from .._utils.typing import Array
from .._utils.warning import warn

_FIRST_COLLECTION = 4  # among Shapely's type ids
_FOOTPRINT = 10  # degrees: a compact polygon of this size across the date line raises no doubt
_SLIVER = 10  # times as high as wide
_BEND = 1e-3  # how far an edge may stray from its course, as a share of its length
_ROUNDING, _TEAR = 0.01, 1e5  # in metres: too little to follow, and too much for any split edge
_MOST_SPLITS = 10  # each into thirds, so that the equator ends in steps of less than 1 km


def centres_and_outlines(
    geometries: Array, labels: Any, is_on_sphere: bool
) -> tuple[Array, Outlines | None]:
    """The outlines are None if every geometry is a point."""
    import shapely

    if not shapely.get_type_id(geometries).any():
        _refuse_invalid(geometries, ~shapely.is_valid(geometries), labels)
        return shapely.get_coordinates(geometries), None
    parts, owners, dimensions = checked_parts(geometries, labels, is_on_sphere)
    sizes = np.choose(dimensions[owners], [1.0, shapely.length(parts), shapely.area(parts)])
    middles, shares = shapely.get_coordinates(shapely.centroid(parts)), sizes + 1e-300
    shares /= np.bincount(owners, shares)[owners]
    centres = np.column_stack([np.bincount(owners, shares * axis) for axis in middles.T])

    vertices, chains, part_of = chains_of(shapely.normalize(parts))
    is_point = dimensions[owners[part_of[chains]]] == POINTS
    first = np.flatnonzero((np.diff(chains, append=-1) == 0) | is_point)
    part_of = part_of[chains[first]]
    edges = np.stack([vertices[first], vertices[first + ~is_point[first]]], axis=1)
    edges -= centres[owners[part_of], None]
    latitudes = centres[:, 1] if is_on_sphere else None
    return centres, Outlines(edges, part_of, owners, dimensions, latitudes)


def checked_parts(geometries: Array, labels: Any, is_on_sphere: bool) -> tuple[Array, Array, Array]:
    """The ``single_parts`` of valid geometries; on the sphere, with longitudes that do not jump."""
    import shapely

    parts, owners, dimensions = single_parts(geometries)
    is_invalid = ~shapely.is_valid(geometries)
    if is_on_sphere and np.isfinite(shapely.bounds(parts)).all():
        jumps, is_doubtful = date_line_jumps(parts)
        parts, is_moved = unwrapped(parts, owners, labels, jumps)
        warn_of_long_edges(owners[is_doubtful], owners[is_moved], labels)
        is_invalid[owners[is_moved]] = False
        is_invalid[owners[~shapely.is_valid(parts)]] = True
    _refuse_invalid(geometries, is_invalid, labels)
    return parts, owners, dimensions


def single_parts(geometries: Array) -> tuple[Array, Array, Array]:
    """Single parts, the geometry that each belongs to, and each geometry's dimension.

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


def chains_of(parts: Array) -> tuple[Array, Array, Array]:
    """All the vertices, the ring or line that each lies on, and the part of each of those."""
    import shapely

    rings, part_of = shapely.get_rings(parts, return_index=True)
    others = np.flatnonzero(shapely.get_dimensions(parts) <= LINES)
    part_of = np.append(part_of, others)
    order = part_of.argsort(kind="stable")
    vertices, chains = shapely.get_coordinates(
        np.append(rings, parts[others])[order], return_index=True
    )
    return vertices, chains, part_of[order]


def date_line_jumps(parts: Array) -> tuple[Array, Array]:
    """The turns to take off the step in longitude to each vertex, and the parts left in doubt.

    An edge takes the shorter way round, unless it spans a whole turn, as a band's does.
    """
    import shapely

    vertices, chains, part_of = chains_of(parts)
    (lon, lat), is_polygon = vertices.T, shapely.get_dimensions(parts) == POLYGONS
    steps = np.diff(lon, prepend=0) * (np.diff(chains, prepend=-1) == 0)
    # A track may stop at the date line, and go on from the other edge of the map.
    goes_on = ~is_polygon[part_of[chains]] & (steps * np.roll(steps, 1) < 0)
    jumps = np.sign(steps) * ((np.abs(steps) > 180) & ((np.abs(steps) < 360 - 1e-9) | goes_on))
    is_doubtful = np.zeros(len(parts), dtype=bool)
    if not jumps.any():
        return jumps, is_doubtful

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
    is_sliver, is_large = height >= _SLIVER * width, np.maximum(width, height) > _FOOTPRINT
    # GeoJSON and shapely.box go anticlockwise round what they mean, and a hole lies within it.
    has_holes = shapely.get_num_interior_rings(parts[crossing]) > 0
    is_band = is_sliver & is_large & shapely.is_ccw(shells)
    is_band |= has_holes & shapely.is_valid(parts[crossing])
    jumps[np.isin(part_of[chains], crossing[is_convex & is_band])] = 0
    is_doubtful[crossing] = is_convex & (is_sliver | is_large) & ~has_holes
    return jumps, is_doubtful


def warn_of_long_edges(doubtful: Array, crossing: Array, labels: Any) -> None:
    """Say which way round the globe the ``doubtful`` rows were taken to go."""
    for rows, way in [
        (np.intersect1d(doubtful, crossing), "across the date line"),
        (np.setdiff1d(doubtful, crossing), "the long way round"),
    ]:
        if len(rows):
            warn(
                f"{len(rows)} row(s) have an edge of more than 180° of longitude, which was taken "
                f"to go {way} (index {_first_few(labels, rows)}). To go the long way round, add "
                "vertices with segmentize(90). To cross the date line, cut them at 180°."
            )


def unwrapped(parts: Array, owners: Array, labels: Any, jumps: Array) -> tuple[Array, Array]:
    """The parts with longitudes that do not jump, and which of them had to change."""
    import shapely

    vertices, chains, part_of = chains_of(parts)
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
    """A GeoSeries in ``crs``. Its polygons and lines become collections of their parts."""
    import pyproj
    import shapely

    moved, labels = series.to_crs(crs), series.index
    problem = f"of {name} have no place in {moved.crs.name!r}"
    remedy = "Check that their own CRS is the right one, and that x is the longitude or the easting"
    is_lost = ~np.isfinite(moved.bounds.to_numpy()).all(axis=1)
    refuse_rows(is_lost, labels, problem, f"{remedy}.")
    geometries = np.asarray(series.array)
    if not shapely.get_dimensions(geometries).any():
        return moved

    parts, owners, _ = single_parts(geometries)
    vertices, chains, part_of = chains_of(parts)
    rows, jumps, doubtful = owners[part_of[chains]], np.zeros(len(vertices)), owners[:0]
    if series.crs.is_geographic:
        degrees = np.degrees(series.crs.axis_info[0].unit_conversion_factor)
        in_degrees = shapely.transform(parts, lambda points: degrees * points)
        turns, is_doubtful = date_line_jumps(in_degrees)
        jumps, doubtful = turns * round(360 / degrees), owners[is_doubtful]
    transformer = pyproj.Transformer.from_crs(series.crs, moved.crs, always_xy=True)
    metres = moved.crs.axis_info[0].unit_conversion_factor
    metres *= 1000 * EARTH_RADIUS if moved.crs.is_geographic else 1

    def place(points: Array) -> Array:
        return np.column_stack(transformer.transform(*points.T))

    def in_rows(chosen: Array) -> Array:
        return np.bincount(rows[chosen], minlength=len(labels)) > 0

    points, origins, torn = _followed(vertices, chains, jumps, place, metres, is_on_sphere)
    if (is_long := in_rows(torn) & in_rows(jumps != 0)).any():  # the map ends at the date line
        jumps[is_long[rows]], doubtful = 0, np.union1d(doubtful, np.flatnonzero(is_long))
        points, origins, torn = _followed(vertices, chains, jumps, place, metres, is_on_sphere)
    remedy += ". If they reach over the edge of that map, cut them there."
    refuse_rows(in_rows(torn), labels, problem, remedy)
    warn_of_long_edges(doubtful, rows[jumps != 0], labels)

    parts = _rebuilt(parts, points, chains[origins], part_of)
    is_valid = shapely.is_valid(geometries)
    if is_on_sphere:
        turns = np.rint(np.diff(points[:, 0], prepend=0) / 360)
        parts = unwrapped(parts, owners, labels, turns)[0]
    else:  # where a band or a cap was cut at 180°, its two sides may now meet
        meets = is_valid[owners] & ~shapely.is_valid(parts)
        parts[meets] = shapely.make_valid(parts[meets])
    # The parts of a collection may touch, as those that were cut at 180° will. What was invalid
    # for another reason than a jump is left as it is, to be refused.
    whole = shapely.geometrycollections(parts, indices=owners)
    whole = np.where(is_valid | in_rows(jumps != 0), whole, np.asarray(moved.array))
    return type(series)(whole, labels, moved.crs, name=series.name)


def _followed(
    vertices: Array,
    chains: Array,
    jumps: Array,
    place: Callable[[Array], Array],
    metres: float,
    is_on_sphere: bool,
) -> tuple[Array, Array, Array]:
    """Transform vertices, and add more wherever an edge bends.

    Returns the points, the vertex that each follows, and the vertices whose edges the map tears.
    """
    steps = np.diff(vertices, axis=0) - np.outer(jumps[1:], [1, 0])
    found = [(place(vertices), np.arange(len(vertices)), np.zeros(len(vertices)))]
    edges = np.flatnonzero(np.diff(chains) == 0)
    starts, first, last = np.zeros(len(edges)), found[0][0][edges], found[0][0][edges + 1]
    torn = []
    for third in 3.0 ** -np.arange(1, _MOST_SPLITS + 1):
        # Two probes, since an edge that bends like an S passes through the middle of its chord.
        shares = starts + third * np.arange(3)[:, None]
        probes = [place(vertices[edges] + share[:, None] * steps[edges]) for share in shares[1:]]
        path = np.stack([first, *probes, last])
        is_placed = np.isfinite(path).all(axis=(0, 2))
        torn.append(edges[~is_placed])
        path[:, ~is_placed] = 0
        legs = np.diff(path, axis=0)
        if is_on_sphere:
            legs[..., 0] -= 360 * np.rint(legs[..., 0] / 360)
        chords = legs.sum(axis=0)
        strays, lengths = np.hypot(*(legs[::2] - chords / 3).T).max(axis=1), np.hypot(*chords.T)
        bent = strays > _BEND * lengths + _ROUNDING / metres
        bent |= is_on_sphere & (lengths > 90)  # lest it be taken the other way round
        found += [(path[k, bent], edges[bent], shares[k, bent]) for k in (1, 2)]
        edges, starts = np.tile(edges[bent], 3), shares[:, bent].ravel()
        first, last = path[:3, bent].reshape(-1, 2), path[1:, bent].reshape(-1, 2)
    if not is_on_sphere:  # where only a pole makes longitudes leap
        torn.append(edges[np.hypot(*(last - first).T) > _TEAR / metres])
    points, origins, shares = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort([shares, origins])
    return points[order], origins[order], np.concatenate(torn)


def _rebuilt(parts: Array, points: Array, chains: Array, part_of: Array) -> Array:
    """Parts of the same kinds, whose rings and lines go through new points."""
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
