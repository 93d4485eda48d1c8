"""Shapes cut up by a grid, with a node at the centroid of what lies in each cell.

Areas and centroids follow from the edges alone, by Green's theorem. Shapely could clip each cell,
but takes minutes for the million cells of a satellite's footprints.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .outlines import POINTS, POLYGONS, Outlines, triangle_areas

_HAIRLINE = 1e-9  # area over squared perimeter, below which rounding leaves only the outline


class Cells(NamedTuple):
    """What lies in the cells that are not empty."""

    groups: Array  # the part, or the shape, that each belongs to
    centroids: Array
    masses: Array


def cut_up(outlines: Outlines, steps: Array) -> Cells:
    """Each shape's nodes and their weights, in cells about as wide as its step."""
    owners, (lower, upper) = outlines.owners, outlines.part_corners.swapaxes(0, 1)
    # The allowance is off round numbers, so that rounding errors do not decide for a grid.
    counts = np.ceil((upper - lower) * outlines.units[owners] / steps[owners, None] - 0.313).clip(1)
    widths = np.where(upper > lower, (upper - lower) / counts, 1)
    in_cells = (outlines.edges - lower[outlines.parts, None]) / widths[outlines.parts, None]
    segments, edges = _split_at_grid_lines(in_cells)
    parts = outlines.parts[edges]
    cells = np.floor(segments.mean(axis=1)).clip(0, counts[parts] - 1).astype(np.int64)

    def shrinking(points: Array, parts: Array) -> Array:  # of a degree of longitude
        if outlines.latitudes is None:
            return np.ones(len(points))
        offsets = lower[parts, 1] + points[:, 1] * widths[parts, 1]
        return np.asarray(np.abs(np.cos(np.radians(outlines.latitudes[owners[parts]] + offsets))))

    is_solid = (outlines.areas > _HAIRLINE * outlines.perimeters**2)[owners]
    is_solid &= outlines.dimensions[owners] == POLYGONS
    dx, dy = ((segments[:, 1] - segments[:, 0]) * widths[parts]).T
    lengths = np.hypot(dx * shrinking(segments.mean(axis=1), parts), dy)
    lengths[outlines.dimensions[owners[parts]] == POINTS] = 1
    solid, thin = is_solid[parts], ~is_solid[parts]
    inside = _within(segments[solid], parts[solid], cells[solid])
    along = _along(segments[thin], parts[thin], cells[thin], lengths[thin])
    found = Cells(*map(np.concatenate, zip(inside, along, strict=True)))

    # ∫x² and ∫y², over the triangle that a segment makes with the origin, or along the segment.
    start, end = segments.swapaxes(0, 1)
    factors = np.where(solid, triangle_areas(segments) / 6, lengths / 3)
    squares = _sums(parts, factors[:, None] * (start**2 + start * end + end**2), len(owners))
    parts, points = found.groups, _with_second_moments(found, squares)
    scale = widths[parts].prod(axis=1) * shrinking(points, parts)
    masses = found.masses * np.where(is_solid[parts], scale, 1)

    order = np.argsort(parts, kind="stable")
    shapes, masses = owners[parts[order]], masses[order]
    offsets = (lower[parts] + points * widths[parts])[order]
    return Cells(shapes, offsets, masses / np.bincount(shapes, masses)[shapes])


def counting(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths end to end: each item's run, and its place within that."""
    runs = np.arange(len(counts), dtype=np.int64).repeat(counts)
    return runs, np.arange(len(runs), dtype=np.int64) - (np.cumsum(counts) - counts)[runs]


def _split_at_grid_lines(edges: Array) -> tuple[Array, Array]:
    """Segments that each lie within one cell, and the edge that each is a piece of."""
    start, change = edges[:, 0], edges[:, 1] - edges[:, 0]
    which, shares = [np.arange(len(edges))], [np.zeros(len(edges))]
    for axis in range(2):
        first = np.floor(edges[:, :, axis].min(axis=1)) + 1
        crossings = (np.ceil(edges[:, :, axis].max(axis=1)) - first).clip(0).astype(np.int64)
        edge, line = counting(crossings)
        which.append(edge)
        shares.append((first[edge] + line - start[edge, axis]) / change[edge, axis])
    edge, share = np.concatenate(which), np.concatenate(shares)
    order = np.lexsort([share, edge])
    edge, share = edge[order], share[order]
    until = np.where(np.diff(edge, append=-1) == 0, np.roll(share, -1), 1)
    ends = np.column_stack([share, until])[:, :, None]
    return start[edge, None] + ends * change[edge, None], edge


def _by_cell(parts: Array, cells: Array, values: Array) -> tuple[Array, Array, Array]:
    """The distinct parts and cells, down each column in turn, and the sums of their values."""
    order = np.lexsort([-cells[:, 1], cells[:, 0], parts])
    names = np.column_stack([parts, cells])[order]
    starts = np.flatnonzero(np.diff(names, axis=0, prepend=-1).any(axis=1))
    return names[starts, 0], names[starts, 1:], np.add.reduceat(values[order], starts)


def _along(segments: Array, parts: Array, cells: Array, lengths: Array) -> Cells:
    moments = lengths[:, None] * np.column_stack([np.ones(len(parts)), segments.mean(axis=1)])
    parts, _, sums = _by_cell(parts, cells, moments)
    kept = sums[:, 0] > 0
    return Cells(parts[kept], sums[kept, 1:] / sums[kept, :1], sums[kept, 0])


def _within(segments: Array, parts: Array, cells: Array) -> Cells:
    """A segment that runs east adds all that lies below it, and one that runs west removes it."""
    (u0, v0), (u1, v1) = (segments - cells[:, None]).transpose(1, 2, 0)
    in_own_cell = [
        (v0 + v1) / 2,
        (u0 * (2 * v0 + v1) + u1 * (v0 + 2 * v1)) / 6,
        (v0**2 + v0 * v1 + v1**2) / 6,
    ]
    in_cells_below = np.broadcast_arrays(1.0, (u0 + u1) / 2, 0.5)
    moments = (u1 - u0)[:, None] * np.column_stack([*in_own_cell, *in_cells_below])
    parts, cells, sums = _by_cell(parts, cells, moments)
    passed = np.cumsum(sums[:, 3:], axis=0)  # it returns to zero at the foot of each column
    sums = sums[:, :3] + passed - sums[:, 3:]
    kept = sums[:, 0] > 1e-7 * np.bincount(parts, sums[:, 0])[parts].clip(1e-6, 1)
    centroids = cells[kept] + (sums[kept, 1:] / sums[kept, :1]).clip(0, 1)

    # Between two cells that the outline crosses, a column is wholly inside or wholly outside.
    above, depth = counting(np.where(passed[:-1, 0] > 0.5, -np.diff(cells[:, 1]) - 1, 0))
    middles = cells[above] + 0.5 - np.outer(1 + depth, [0, 1])
    return Cells(
        np.append(parts[kept], parts[above]),
        np.vstack([centroids, middles]),
        np.append(sums[kept, 0], np.ones(len(above))),
    )


def _with_second_moments(cells: Cells, squares: Array) -> Array:
    """Centroids lack the spread within their cells, so they are moved apart to make up for it."""
    parts, points, masses = cells
    terms = masses[:, None] * np.column_stack([np.ones(len(parts)), points, points**2])
    total, *sums = np.hsplit(_sums(parts, terms, len(squares)), [1, 3])
    mean, own, exact = (part / (total + 1e-300) for part in (*sums, squares))
    ratio = (exact - mean**2) / np.maximum(own - mean**2, 1e-9)
    return np.asarray(mean[parts] + (points - mean[parts]) * np.sqrt(ratio.clip(1, 4 / 3))[parts])


def _sums(groups: Array, values: Array, count: int) -> Array:
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])
