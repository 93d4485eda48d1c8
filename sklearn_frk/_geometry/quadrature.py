"""The mean over a polygon or a line as a weighted mean over nodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._utils.memory import require_memory
from .._utils.typing import Array, Sparse
from .clipping import counting, cut_up
from .outlines import KM_PER_DEGREE, POINTS, Outlines
from .sphere import unit_vectors

STEPS_PER_SPACING = 3  # between nodes, in the distance over which the map has detail
_SPECK = 1e-4  # of the sites' spacing: a smaller shape is its centre
_GRAIN = 0.25  # of the sites' spacing: the distance within which a white δ is alike
# A covariance between two areas visits every pair of their nodes, so a fit rations those pairs.
_PAIRS, _PAIRS_PER_SHAPE, _FEWEST_NODES = 5e5, 200, (9, 36)
_TARGET_NODES = 16, 2**17  # the fewest and the most for an area that is predicted


@dataclass(frozen=True)
class Quadrature:
    """The nodes of each distinct shape, as offsets from its centre. Shape 0 is a point."""

    tags: Array
    pointers: Array  # to each shape's part of the next two
    offsets: Array
    weights: Array
    corners: Array  # of each shape's bounding box
    radii: Array  # a distance that holds all of a shape's nodes
    shares: Array  # of a white δ's variance, that the mean over each shape keeps
    spacing: float  # of the training sites

    def spread(self, coordinates: Array, shapes: Array) -> tuple[Array, Sparse]:
        """The nodes of shapes with these centres, and the matrix that averages over them.

        Any coordinates after the first two are the same at all of a shape's nodes.
        """
        counts = np.diff(self.pointers)[shapes]
        owners, places = counting(counts)
        chosen, nodes = self.pointers[shapes][owners] + places, coordinates[owners]
        nodes[:, :2] += self.offsets[chosen]
        arrays = self.weights[chosen], np.arange(len(nodes)), np.append(0, np.cumsum(counts))
        return nodes, sparse.csr_array(arrays, (len(shapes), len(nodes)))

    def find(self, tags: Array) -> Array:
        """The shape that has each tag, or failing that 0."""
        order = self.tags.argsort()
        found = order[self.tags[order].searchsorted(tags).clip(max=len(order) - 1)]
        return np.where(self.tags[found] == tags, found, 0)


def for_fitting(
    outlines: Outlines, counted: Array, spacing: float, n_knots: int, is_rationed: bool
) -> tuple[Quadrature, Array]:
    """The quadrature of training rows, and each row's shape. Only some rows count for its cost."""
    n_sites, counted = counted.sum(), counted & (outlines.radii > _SPECK * spacing)
    n_shapes = max(int(counted.sum()), 1)
    fewest = int(np.clip(np.sqrt(_PAIRS / n_shapes) / 2, *_FEWEST_NODES) ** 0.5) ** 2
    # The user may ask for far more knots than there are sites.
    of_knots = spacing * np.sqrt(n_sites / n_knots) if n_knots else np.inf
    step = min(spacing, of_knots) / STEPS_PER_SPACING
    budget = max(_PAIRS, _PAIRS_PER_SHAPE * n_shapes)
    while is_rationed and np.sum(_n_nodes(outlines, step)[counted].clip(fewest) ** 2) > budget:
        step *= 1.1
    return _quadrature(outlines, step, (fewest, _TARGET_NODES[1]), spacing)


def for_predicting(outlines: Outlines, step: float, spacing: float) -> tuple[Quadrature, Array]:
    """Lay the nodes of targets, each of which gets its own whatever the others are."""
    return _quadrature(outlines, step, _TARGET_NODES, spacing)


def site_spacing(coordinates: Array, is_on_sphere: bool) -> float:
    """The usual distance from a place to its fourth nearest: on a square grid, the step."""
    points = np.degrees(unit_vectors(coordinates)) * KM_PER_DEGREE if is_on_sphere else coordinates
    points = points - points.min(axis=0)
    least = 1e-9 * points.max() + 1e-300  # concentric shapes' centres differ by rounding
    points = np.unique(np.rint(points / least), axis=0) * least
    distances, _ = KDTree(points).query(points[:: 1 + len(points) // 5000], [min(5, len(points))])
    return float(np.median(distances))


def _n_nodes(outlines: Outlines, step: Array | float) -> Array:
    """Estimate how many nodes each shape would get at this step."""
    return np.asarray(np.maximum(outlines.areas / step**2, outlines.lengths / step))


def _quadrature(
    outlines: Outlines, step: float, limits: tuple[int, int], spacing: float
) -> tuple[Quadrature, Array]:
    tags = outlines.tags * (outlines.radii > _SPECK * spacing)
    _, firsts, which = np.unique(np.append(np.uint64(0), tags), True, True)
    is_first = np.isin(np.arange(len(outlines)), firsts - 1)
    shapes = np.append(0, np.cumsum(is_first))[firsts[which[1:]]]
    outlines = outlines[is_first]

    areas = np.minimum(2 * outlines.areas, outlines.boxed_areas)  # that the cells cover
    widest, narrowest = (np.maximum(np.sqrt(areas / n), outlines.lengths / n) for n in limits)
    steps = np.where(widest > 0, np.clip(step, narrowest, widest), step)
    require_memory(
        30 * _n_nodes(outlines, steps).sum() + 50 * len(outlines.edges),
        f"Averaging over {len(outlines):,} polygons or lines",
        "Take fewer of them at a time.",
    )
    nodes = cut_up(outlines, steps)
    # By Steiner's formula, the area of a disc of this radius over that of the shape widened by it.
    grain = _GRAIN * spacing
    n_discs = np.where(outlines.dimensions == POINTS, np.bincount(outlines.owners), 1)
    shares = 1 / (n_discs + (outlines.perimeters * grain + outlines.areas) / (np.pi * grain**2))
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
