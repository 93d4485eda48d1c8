"""Regular triangular lattices near a set of points, and Delaunay triangulation."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree

from .._utils.typing import Array, Tree

# Generators at unit spacing: the line, the triangular lattice, and the body-centred cubic one.
_GENERATORS = {
    1: np.array([[1.0]]),
    2: np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]]),
    3: np.array([[-1.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 1.0, -1.0]]) / np.sqrt(3),
}
_EDGE_ANGLE = np.arctan(2)  # of the icosahedron, seen from its centre
_SHEAR = np.eye(3) + 1e-4 * np.triu(np.sqrt(np.arange(2, 11)).reshape(3, 3), 1)
# In lattice steps. Off-centre, so that symmetric data cause no ties and resolutions share no node.
_ORIGIN = np.array([0.47, 0.29, 0.17])
_FLAT_SPREAD = 1e-6  # of the greatest spread; points with less in some direction do not span it
_UNPRUNED_BLOCKS = 64  # so few blocks are not worth a search for distant ones


def flat_lattice(
    near: Tree,
    margin: float,
    spacing: float,
    dimension: int,
    radius: float,
    chart: Callable[[Array], Array] = lambda flat: flat,
) -> Array:
    """Return the nodes of a flat lattice that lie within ``margin`` of the points in ``near``.

    Those points lie within ``radius`` of the origin. ``chart`` maps the lattice into their space.
    """
    generators = spacing * _GENERATORS[dimension]
    origin = _ORIGIN[:dimension]

    def position(index: Array) -> Array:
        return chart((index + origin) @ generators)

    extent = 1.3 * (radius + margin) / spacing + 1
    return position(_indices_near(near, margin, position, dimension, spacing, extent))


def icosahedral_lattice(near: Tree, margin: float, spacing: float, radius: float) -> Array:
    """Return the nodes of a geodesic grid that lie within ``margin`` of the points in ``near``."""
    # Each face is a triangle of the flat lattice with corners 0, (h, k) and (-k, h + k), which
    # gives 10 (h² + hk + k²) + 2 nodes in all: many more choices than k = 0 alone.
    wanted = 4 * np.pi * radius**2 / (10 * np.sqrt(0.75) * spacing**2)
    ks = np.arange(min(12, int(np.sqrt(wanted / 3)) + 2))
    hs = np.maximum(1, np.rint(np.sqrt(np.maximum(wanted - 0.75 * ks**2, 0)) - ks / 2))
    best = np.abs(hs**2 + hs * ks + ks**2 - wanted).argmin()
    h = int(hs[best])
    k = int(ks[best])
    total = h * h + h * k + k * k

    def barycentric(index: Array) -> Array:
        second = index @ (h + k, k)
        third = index @ (-k, h)
        return np.column_stack([total - second - third, second, third]) / total

    nodes = []
    for corners in _icosahedron():

        def position(index: Array, corners: Array = corners) -> Array:
            inside = np.maximum(barycentric(index), 0)
            # Taking sines of the barycentric coordinates evens out the spacing across a face.
            points = np.sin(_EDGE_ANGLE * inside / inside.sum(axis=1, keepdims=True)) @ corners
            return np.asarray(radius * points / np.linalg.norm(points, axis=1, keepdims=True))

        def on_face(index: Array, size: int) -> Array:
            return np.asarray(barycentric(index).min(axis=1) >= -(size - 1) * 2 * (h + k) / total)

        step = radius * _EDGE_ANGLE / np.sqrt(total)
        nodes.append(position(_indices_near(near, margin, position, 2, step, h + k + 1, on_face)))
    points = np.concatenate(nodes)
    on_shared_edges = KDTree(points).query_pairs(1e-3 * step, output_type="ndarray")
    return np.delete(points, on_shared_edges[:, 1], axis=0)


def _icosahedron() -> Array:
    """Return the corners of the twenty faces, each anticlockwise, in a fixed order."""
    golden = (1 + np.sqrt(5)) / 2
    rectangle = [(0, short, long * golden) for short in (-1, 1) for long in (-1, 1)]
    vertices = np.concatenate([np.roll(rectangle, turn, axis=1) for turn in range(3)])
    faces = np.unique(np.sort(ConvexHull(vertices).simplices, axis=1), axis=0)
    corners: Array = vertices[faces] / np.hypot(1, golden)
    clockwise = np.linalg.det(corners) < 0
    corners[clockwise] = corners[clockwise, ::-1]
    return corners


def _indices_near(
    near: Tree,
    margin: float,
    position: Callable[[Array], Array],
    dimension: int,
    spacing: float,
    extent: float,
    allowed: Callable[[Array, int], Array] | None = None,
) -> Array:
    """Return the lattice indices, up to ±``extent``, of the nodes within ``margin`` of ``near``.

    Blocks of indices are halved repeatedly, and distant blocks dropped. So the cost follows the
    number of nodes found, however empty their bounding box is.
    """
    size = 2 ** int(np.ceil(np.log2(2 * extent)))
    blocks = np.full((1, dimension), -size // 2, dtype=np.int64)
    halves = np.array(list(itertools.product((0, 1), repeat=dimension)), dtype=np.int64)
    while size > 1:
        size //= 2
        blocks = (blocks[:, None] + size * halves).reshape(-1, dimension)
        if allowed is not None:
            blocks = blocks[allowed(blocks + (size - 1) / 2, size)]
        if size == 1 or len(blocks) > _UNPRUNED_BLOCKS:
            bound = margin + 1.5 * (size - 1) * spacing
            distance, _ = near.query(position(blocks + (size - 1) / 2), distance_upper_bound=bound)
            blocks = blocks[np.isfinite(distance)]
    return blocks


def delaunay(points: Array) -> Array:
    """Return the Delaunay simplices within the line, plane or volume that the points span."""
    points = points - points.mean(axis=0)
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    rank = int(np.sum(spread > _FLAT_SPREAD * spread[0]))
    if rank == 1:
        order = np.argsort(points @ axes[0])
        return np.column_stack([order[:-1], order[1:]])
    if rank < points.shape[1]:
        points = points @ axes[:rank].T
    return np.asarray(Delaunay(sheared(points)).simplices)


def sheared(points: Array) -> Array:
    """Shear points slightly, so that rounding errors do not choose a square grid's diagonals."""
    dimension = points.shape[1]
    return np.asarray(points @ _SHEAR[:dimension, :dimension] / np.abs(points).max())
