"""Shapely's geometries, checked and taken apart into centres and outlines."""

from typing import Any

import numpy as np

from .._geometry.outlines import LINES, POINTS, POLYGONS, Outlines
from .._utils.typing import Array

_FIRST_COLLECTION = 4  # among Shapely's type ids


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

    vertices, chains, part_of = _chains(shapely.normalize(parts))
    is_point = dimensions[owners[part_of[chains]]] == POINTS
    first = np.flatnonzero((np.diff(chains, append=-1) == 0) | is_point)
    part_of = part_of[chains[first]]
    edges = np.stack([vertices[first], vertices[first + ~is_point[first]]], axis=1)
    edges -= centres[owners[part_of], None]
    latitudes = centres[:, 1] if is_on_sphere else None
    return centres, Outlines(edges, part_of, owners, dimensions, latitudes)


def checked_parts(geometries: Array, labels: Any, is_on_sphere: bool) -> tuple[Array, Array, Array]:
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
    parts, owners = parts[own == dimensions[owners]], owners[own == dimensions[owners]]

    is_invalid = ~shapely.is_valid(geometries)
    if is_on_sphere and np.isfinite(shapely.bounds(parts)).all():
        parts, is_moved = _across_the_date_line(parts, owners, labels)
        is_invalid[owners[is_moved]] = False
        is_invalid[owners[~shapely.is_valid(parts)]] = True
    _refuse_invalid(geometries, is_invalid, labels)
    return parts, owners, dimensions


def refuse_rows(is_bad: Array, labels: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the first few rows with a problem, by their index."""
    if count := int(np.count_nonzero(is_bad)):
        named = ", ".join(map(str, labels[np.flatnonzero(is_bad)[:5]])) + ", …" * (count > 5)
        raise ValueError(f"{count} row(s) {problem} (index {named}). {remedy}")


def _refuse_invalid(geometries: Array, is_invalid: Array, labels: Any) -> None:
    import shapely

    if is_invalid.any():
        reason = shapely.is_valid_reason(geometries[is_invalid.argmax()])
        remedy = f"The first has: {reason}. Repair them with make_valid(), or drop them."
        refuse_rows(is_invalid, labels, "have an invalid geometry", remedy)


def _chains(parts: Array) -> tuple[Array, Array, Array]:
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


def _across_the_date_line(parts: Array, owners: Array, labels: Any) -> tuple[Array, Array]:
    """The parts with longitudes that do not jump, and which of them had to change.

    An edge takes the shorter way round, unless it spans a whole turn, as a band's does.
    """
    import shapely

    vertices, chains, part_of = _chains(parts)
    lon, starts = vertices[:, 0], np.flatnonzero(np.diff(chains, prepend=-1))
    steps = np.diff(lon, prepend=0)
    turns = np.cumsum(np.sign(steps) * ((np.abs(steps) > 180) & (np.abs(steps) < 360 - 1e-9)))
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
