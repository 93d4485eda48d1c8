"""Geometries in another CRS, with edges that keep the course that they have in their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._geometry.outlines import LINES, POLYGONS
from .._geometry.sphere import EARTH_RADIUS
from .._utils.typing import Array
from . import shapes

_BEND = 1e-3  # how far an edge may stray from its course, as a share of its length
_ROUNDING, _TEAR = 0.01, 1e5  # in metres: too little to follow, and too much for any split edge
_MOST_SPLITS = 10  # each into thirds, so that the equator ends in steps of less than 1 km


def reprojected(series: Any, crs: Any, name: str, is_on_sphere: bool) -> Any:
    """A GeoSeries in ``crs``. Its polygons and lines become collections of their parts."""
    import pyproj
    import shapely

    moved, labels = series.to_crs(crs), series.index
    problem = f"of {name} have no place in {moved.crs.name!r}"
    remedy = "Check that their own CRS is the right one, and that x is the longitude or the easting"
    is_lost = ~np.isfinite(moved.bounds.to_numpy()).all(axis=1)
    shapes.refuse_rows(is_lost, labels, problem, f"{remedy}.")
    geometries = np.asarray(series.array)
    if not shapely.get_dimensions(geometries).any():
        return moved

    parts, owners, _ = shapes.single_parts(geometries)
    vertices, chains, part_of = shapes.chains_of(parts)
    rows, jumps, doubtful = owners[part_of[chains]], np.zeros(len(vertices)), owners[:0]
    if series.crs.is_geographic:
        degrees = np.degrees(series.crs.axis_info[0].unit_conversion_factor)
        in_degrees = shapely.transform(parts, lambda points: degrees * points)
        turns, is_doubtful = shapes.date_line_jumps(in_degrees)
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
    shapes.refuse_rows(in_rows(torn), labels, problem, remedy)
    shapes.warn_of_long_edges(doubtful, rows[jumps != 0], labels)

    parts = _rebuilt(parts, points, chains[origins], part_of)
    is_valid = shapely.is_valid(geometries)
    if is_on_sphere:
        turns = np.rint(np.diff(points[:, 0], prepend=0) / 360)
        parts = shapes.unwrapped(parts, owners, labels, turns)[0]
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
