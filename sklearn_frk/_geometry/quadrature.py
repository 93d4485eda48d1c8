"""The mean over a polygon or a line as a weighted mean over nodes.

A grid cuts each shape into cells, with a node at the centroid of what lies in each cell. Areas and
centroids follow from the edges alone, by Green's theorem. Shapely could clip each cell, but takes
minutes for the million cells of a satellite's footprints.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._utils.floats import TINY
from .._utils.memory import require_memory
from .._utils.typing import Array, Sparse
from .outlines import KM_PER_DEGREE, POINTS, POLYGONS, Outlines, triangle_areas
from .sphere import unit_vectors

STEPS_PER_SPACING = 3  # steps between nodes, per spacing of the sites or knots
_POINT_RADIUS = 1e-4  # in site spacings: a smaller shape is treated as a point
_WHITE_RADIUS = 0.25  # in site spacings: a white δ counts as constant over a disc of this radius
# A covariance between two areas visits every pair of their nodes, so a fit limits those pairs.
_LEAST_PAIR_BUDGET = 5e5  # for all shapes together
_PAIRS_PER_SHAPE = 200
_STEP_GROWTH = 1.1  # from one try to the next, until the pairs are within the budget
_FLOOR_BOUNDS = (9, 36)  # on the fewest nodes of a training area, which are more if areas are few
_FEWEST_TARGET_NODES = 16  # for an area that is predicted
_MOST_NODES = 2**17  # for any one area
_THINNEST_POLYGON = 1e-9  # area / perimeter²: a thinner polygon is treated as its outline
_CELL_SLACK = 0.313  # in cells; not round, since gridded shapes would meet that up to rounding
_SPACING_PROBES = 5000  # about so many places are asked for their nearest neighbours
# The floats of working memory.
_FLOATS_PER_NODE = 30
_FLOATS_PER_EDGE = 50


@dataclass(frozen=True)
class Quadrature:
    """The nodes of each distinct shape, as offsets from its centre. Shape 0 is a point."""

    tags: Array
    pointers: Array  # where each shape's nodes start in ``offsets`` and ``weights``
    offsets: Array
    weights: Array
    corners: Array  # of each shape's bounding box
    radii: Array  # an upper bound on the distance from each shape's centre to its nodes
    shares: Array  # Var(mean of δ over the shape) / Var(δ), for a white δ
    spacing: float  # of the training sites

    def spread(self, coordinates: Array, shapes: Array) -> tuple[Array, Sparse]:
        """Return the nodes of shapes with these centres, and the matrix that averages over them.

        Any coordinates that the offsets lack are the same at all of a shape's nodes.
        """
        counts = np.diff(self.pointers)[shapes]
        owners, within_shape = _run_indices(counts)
        chosen = self.pointers[shapes][owners] + within_shape
        nodes = coordinates[owners]
        nodes[:, : self.offsets.shape[1]] += self.offsets[chosen]
        arrays = self.weights[chosen], np.arange(len(nodes)), np.append(0, np.cumsum(counts))
        return nodes, sparse.csr_array(arrays, (len(shapes), len(nodes)))

    def find(self, tags: Array) -> Array:
        """Return the index of the shape that has each tag, or 0 if there is none."""
        order = self.tags.argsort()
        found = order[self.tags[order].searchsorted(tags).clip(max=len(order) - 1)]
        return np.where(self.tags[found] == tags, found, 0)


def for_fitting(
    outlines: Outlines, counted: Array, spacing: float, n_knots: int, limits_pairs: bool
) -> tuple[Quadrature, Array]:
    """Return the quadrature of the training rows, and the index of each row's shape in it.

    If ``limits_pairs``, the step between nodes grows until the ``counted`` rows have few enough
    pairs of nodes.
    """
    n_sites = counted.sum()
    counted = counted & (outlines.radii > _POINT_RADIUS * spacing)
    n_shapes = max(int(counted.sum()), 1)
    affordable = np.clip(np.sqrt(_LEAST_PAIR_BUDGET / n_shapes) / 2, *_FLOOR_BOUNDS)
    fewest = int(affordable**0.5) ** 2  # a square number
    # The user may ask for far more knots than there are sites.
    of_knots = spacing * np.sqrt(n_sites / n_knots) if n_knots else np.inf
    step = min(spacing, of_knots) / STEPS_PER_SPACING
    budget = max(_LEAST_PAIR_BUDGET, _PAIRS_PER_SHAPE * n_shapes)
    while limits_pairs and np.sum(_n_nodes(outlines, step)[counted].clip(fewest) ** 2) > budget:
        step *= _STEP_GROWTH
    return _quadrature(outlines, step, (fewest, _MOST_NODES), spacing)


def for_predicting(outlines: Outlines, step: float, spacing: float) -> tuple[Quadrature, Array]:
    """Return the quadrature of targets, and each one's shape. Nodes depend on no other target."""
    return _quadrature(outlines, step, (_FEWEST_TARGET_NODES, _MOST_NODES), spacing)


def site_spacing(coordinates: Array, is_on_sphere: bool) -> float:
    """Return the median distance from a place to its fourth nearest: a square grid's step."""
    points = np.degrees(unit_vectors(coordinates)) * KM_PER_DEGREE if is_on_sphere else coordinates
    points = points - points.min(axis=0)
    least = 1e-9 * points.max() + TINY  # concentric shapes' centres differ by rounding
    points = np.unique(np.rint(points / least), axis=0) * least
    probes = points[:: 1 + len(points) // _SPACING_PROBES]
    distances, _ = KDTree(points).query(probes, [min(5, len(points))])
    return float(np.median(distances))


def white_shares(n_parts: Array | int, perimeters: Array, areas: Array, spacing: float) -> Array:
    """The share of a white δ's variance that its mean over each shape has.

    By Steiner's formula, it is the area of a small disc over that of the shape widened by it.
    """
    radius = _WHITE_RADIUS * spacing
    return np.asarray(1 / (n_parts + (perimeters * radius + areas) / (np.pi * radius**2)))


def _n_nodes(outlines: Outlines, step: Array | float) -> Array:
    """Estimate how many nodes each shape would get at this step."""
    return np.asarray(np.maximum(outlines.areas / step**2, outlines.lengths / step))


def _quadrature(
    outlines: Outlines, step: float, limits: tuple[int, int], spacing: float
) -> tuple[Quadrature, Array]:
    """Return the quadrature of the distinct shapes, and the index of each outline's shape.

    The step is adjusted for each shape, so that its number of nodes is about within ``limits``.
    """
    tags = np.where(outlines.radii > _POINT_RADIUS * spacing, outlines.tags, np.uint64(0))
    with_point = np.append(np.uint64(0), tags)  # shape 0 is a point, whose tag is 0
    _, firsts, which = np.unique(with_point, return_index=True, return_inverse=True)
    is_first = np.isin(np.arange(len(outlines)), firsts - 1)
    shapes = np.append(0, np.cumsum(is_first))[firsts[which[1:]]]
    outlines = outlines[is_first]

    areas = np.minimum(2 * outlines.areas, outlines.boxed_areas)  # that the cells cover
    widest, narrowest = (np.maximum(np.sqrt(areas / n), outlines.lengths / n) for n in limits)
    steps = np.where(widest > 0, np.clip(step, narrowest, widest), step)
    require_memory(
        _FLOATS_PER_NODE * _n_nodes(outlines, steps).sum() + _FLOATS_PER_EDGE * len(outlines.edges),
        f"Averaging over {len(outlines):,} polygons or lines",
        "Take fewer of them at a time.",
    )
    nodes = _cell_nodes(outlines, steps)
    n_discs = np.where(outlines.dimensions == POINTS, np.bincount(outlines.owners), 1)
    shares = white_shares(n_discs, outlines.perimeters, outlines.areas, spacing)
    quadrature = Quadrature(
        np.append(np.uint64(0), tags[is_first]),
        np.append(0, 1 + nodes.groups.searchsorted(np.arange(len(outlines) + 1))),
        np.vstack([np.zeros(2), nodes.centroids]),
        np.append(1.0, nodes.masses),
        np.concatenate([np.zeros((1, 2, 2)), outlines.corners]),
        np.append(0.0, outlines.radii),
        np.append(1.0, shares),
        spacing,
    )
    return quadrature, shapes


class _Cells(NamedTuple):
    """The centroid and the mass (area, length or count) of what lies in each occupied cell."""

    groups: Array  # the part, or the shape, that each belongs to
    centroids: Array
    masses: Array


def _cell_nodes(outlines: Outlines, steps: Array) -> _Cells:
    """Return each shape's nodes, with weights that sum to 1, from cells about its step wide."""
    owners = outlines.owners
    lower, upper = outlines.part_corners.swapaxes(0, 1)
    sides = (upper - lower) * outlines.units[owners] / steps[owners, None]  # in steps
    counts = np.ceil(sides - _CELL_SLACK).clip(1)
    widths = np.where(upper > lower, (upper - lower) / counts, 1)
    in_cells = (outlines.edges - lower[outlines.parts, None]) / widths[outlines.parts, None]
    segments, edges = _split_at_grid_lines(in_cells)
    parts = outlines.parts[edges]
    cells = np.floor(segments.mean(axis=1)).clip(0, counts[parts] - 1).astype(np.int64)

    def cos_latitude(points: Array, parts: Array) -> Array:  # 1 on the plane
        if outlines.latitudes is None:
            return np.ones(len(points))
        offsets = lower[parts, 1] + points[:, 1] * widths[parts, 1]
        return np.asarray(np.abs(np.cos(np.radians(outlines.latitudes[owners[parts]] + offsets))))

    has_area = (outlines.areas > _THINNEST_POLYGON * outlines.perimeters**2)[owners]
    has_area &= outlines.dimensions[owners] == POLYGONS
    dx, dy = ((segments[:, 1] - segments[:, 0]) * widths[parts]).T
    lengths = np.hypot(dx * cos_latitude(segments.mean(axis=1), parts), dy)
    lengths[outlines.dimensions[owners[parts]] == POINTS] = 1
    solid = has_area[parts]
    thin = ~has_area[parts]
    inside = _polygon_cells(segments[solid], parts[solid], cells[solid])
    along = _line_cells(segments[thin], parts[thin], cells[thin], lengths[thin])
    found = _Cells(*map(np.concatenate, zip(inside, along, strict=True)))

    # ∫x² and ∫y², over the triangle that a segment makes with the origin, or along the segment.
    start, end = segments.swapaxes(0, 1)
    factors = np.where(solid, triangle_areas(segments) / 6, lengths / 3)
    squares = _group_sums(parts, factors[:, None] * (start**2 + start * end + end**2), len(owners))
    parts = found.groups
    points = _with_second_moments(found, squares)
    scale = widths[parts].prod(axis=1) * cos_latitude(points, parts)
    masses = found.masses * np.where(has_area[parts], scale, 1)

    order = np.argsort(parts, kind="stable")
    shapes = owners[parts[order]]
    masses = masses[order]
    offsets = (lower[parts] + points * widths[parts])[order]
    return _Cells(shapes, offsets, masses / np.bincount(shapes, masses)[shapes])


def _run_indices(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths end to end, return each item's run and its index within that."""
    runs = np.arange(len(counts), dtype=np.int64).repeat(counts)
    return runs, np.arange(len(runs), dtype=np.int64) - (np.cumsum(counts) - counts)[runs]


def _split_at_grid_lines(edges: Array) -> tuple[Array, Array]:
    """Return segments that each lie within one cell, and the edge that each is a piece of."""
    start = edges[:, 0]
    change = edges[:, 1] - edges[:, 0]
    which = [np.arange(len(edges))]
    fractions = [np.zeros(len(edges))]
    for axis in range(2):
        first = np.floor(edges[:, :, axis].min(axis=1)) + 1
        crossings = (np.ceil(edges[:, :, axis].max(axis=1)) - first).clip(0).astype(np.int64)
        edge, line = _run_indices(crossings)
        which.append(edge)
        fractions.append((first[edge] + line - start[edge, axis]) / change[edge, axis])
    edge = np.concatenate(which)
    fraction = np.concatenate(fractions)
    order = np.lexsort([fraction, edge])
    edge = edge[order]
    fraction = fraction[order]
    until = np.where(np.diff(edge, append=-1) == 0, np.roll(fraction, -1), 1)
    ends = np.column_stack([fraction, until])[:, :, None]
    return start[edge, None] + ends * change[edge, None], edge


def _cell_sums(parts: Array, cells: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the distinct (part, cell) pairs, down each column in turn, and their summed values."""
    order = np.lexsort([-cells[:, 1], cells[:, 0], parts])
    keys = np.column_stack([parts, cells])[order]
    starts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))
    return keys[starts, 0], keys[starts, 1:], np.add.reduceat(values[order], starts)


def _line_cells(segments: Array, parts: Array, cells: Array, lengths: Array) -> _Cells:
    """Return the length and the centroid of each line's part in each cell."""
    moments = lengths[:, None] * np.column_stack([np.ones(len(parts)), segments.mean(axis=1)])
    parts, _, sums = _cell_sums(parts, cells, moments)
    kept = sums[:, 0] > 0
    return _Cells(parts[kept], sums[kept, 1:] / sums[kept, :1], sums[kept, 0])


def _polygon_cells(segments: Array, parts: Array, cells: Array) -> _Cells:
    """Return the area and the centroid of each polygon's part in each cell, by Green's theorem.

    A segment that runs east adds all that lies below it, and one that runs west subtracts it.
    """
    (u0, v0), (u1, v1) = (segments - cells[:, None]).transpose(1, 2, 0)
    in_own_cell = [
        (v0 + v1) / 2,
        (u0 * (2 * v0 + v1) + u1 * (v0 + 2 * v1)) / 6,
        (v0**2 + v0 * v1 + v1**2) / 6,
    ]
    in_cells_below = np.broadcast_arrays(1.0, (u0 + u1) / 2, 0.5)
    moments = (u1 - u0)[:, None] * np.column_stack([*in_own_cell, *in_cells_below])
    parts, cells, sums = _cell_sums(parts, cells, moments)
    from_above = np.cumsum(sums[:, 3:], axis=0)  # it returns to zero at the foot of each column
    sums = sums[:, :3] + from_above - sums[:, 3:]
    # A cell that holds only rounding error is dropped.
    kept = sums[:, 0] > 1e-7 * np.bincount(parts, sums[:, 0])[parts].clip(1e-6, 1)
    centroids = cells[kept] + (sums[kept, 1:] / sums[kept, :1]).clip(0, 1)

    # Between two cells that the outline crosses, a column is wholly inside or wholly outside.
    above, depth = _run_indices(np.where(from_above[:-1, 0] > 0.5, -np.diff(cells[:, 1]) - 1, 0))
    middles = cells[above] + 0.5 - np.outer(1 + depth, [0, 1])
    return _Cells(
        np.append(parts[kept], parts[above]),
        np.vstack([centroids, middles]),
        np.append(sums[kept, 0], np.ones(len(above))),
    )


def _with_second_moments(cells: _Cells, squares: Array) -> Array:
    """Return the centroids, moved apart to match each part's exact ∫x² and ∫y² (``squares``)."""
    parts, points, masses = cells
    terms = masses[:, None] * np.column_stack([np.ones(len(parts)), points, points**2])
    total, *sums = np.hsplit(_group_sums(parts, terms, len(squares)), [1, 3])
    mean, of_centroids, exact = (part / (total + TINY) for part in (*sums, squares))
    ratio = (exact - mean**2) / np.maximum(of_centroids - mean**2, 1e-9)
    return np.asarray(mean[parts] + (points - mean[parts]) * np.sqrt(ratio.clip(1, 4 / 3))[parts])


def _group_sums(groups: Array, values: Array, count: int) -> Array:
    """Return the sum of the rows of ``values`` in each of ``count`` groups."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])
