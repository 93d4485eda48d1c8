"""Linear finite elements on the Delaunay mesh of one resolution's knots."""

import itertools
from functools import cached_property
from math import factorial

import numpy as np

from .._geometry import Space
from .._linalg import Dissection, assemble, dissect, entries
from .._utils.typing import Array, Matrix
from .bisquare import Resolution

_SLIVER_VOLUME = 1e-5  # of a cube on the simplex's longest edge
# A simplex with a longer edge spans a bay or a hole.
_LONGEST_LATTICE_EDGE = 1.55  # in spacings
_LONGEST_GIVEN_EDGE = 4.1  # in medians of the simplices' longest edges, for the user's knots


class Mesh:
    """The lumped mass and the stiffness of a mesh on a line, a plane, a volume or the sphere."""

    dimension: int  # of the simplices: less than the space's if the knots lie on a line or a plane
    mass: Array  # the diagonal of the lumped mass matrix: the volume that belongs to each knot
    cell: float  # the median of ``mass``
    rim: Array  # the length or area of the mesh's boundary that belongs to each knot
    # The *links*: the ordered pairs of knots that share a simplex, and each knot with itself.
    rows: Array
    columns: Array
    stiffness: Array  # ∫ ∇φᵢ ∇φⱼ' for each link, whose inner product with H is ∫ ∇φᵢ' H ∇φⱼ

    def __init__(self, geometry: Space, resolution: Resolution, is_lattice: bool) -> None:
        self.points = resolution.points
        self.spacing = resolution.spacing
        count = len(self.points)
        simplices = self._well_shaped(geometry.triangulate(self.points), is_lattice)
        corners = simplices.shape[1]
        self.dimension = corners - 1

        volume = _volumes(self.points, simplices)
        self.mass = np.bincount(simplices.ravel(), volume.repeat(corners), count) / corners
        self.mass = np.where(self.mass > 0, self.mass, self.spacing**self.dimension)
        self.cell = float(np.median(self.mass))
        facets = _boundary_facets(simplices, count)
        area = _volumes(self.points, facets).repeat(self.dimension)
        self.rim = np.bincount(facets.ravel(), area, count) / self.dimension

        edges = self.points[simplices[:, 1:]] - self.points[simplices[:, :1]]
        gradients = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        gradients = gradients @ geometry.frames(self.points[simplices].mean(axis=1))

        pairs = (simplices[:, :, None] * count + simplices[:, None, :]).ravel()
        links, link_of = np.unique(
            np.append(pairs, np.arange(count, dtype=np.int64) * (count + 1)), return_inverse=True
        )
        self.rows, self.columns = np.array(np.divmod(links, count), dtype=np.int32)
        self.stiffness = np.empty((len(links), geometry.dimension, geometry.dimension))
        for a, b in itertools.product(range(geometry.dimension), repeat=2):
            local = volume[:, None, None] * gradients[:, :, None, a] * gradients[:, None, :, b]
            self.stiffness[:, a, b] = np.bincount(link_of[: len(pairs)], local.ravel(), len(links))

    def matrix(self, values: Array) -> Matrix:
        """Return the m × m matrix with these values on the links."""
        return assemble(self.rows, self.columns, values, len(self.points))

    def on_links(self, diagonal: Array) -> Array:
        """Return the entries of diag(diagonal) at the links."""
        return np.where(self.rows == self.columns, diagonal[self.rows], 0)

    @cached_property
    def two_steps(self) -> tuple[Array, Array]:
        """The ordered pairs of knots that are at most two links apart."""
        links = self.matrix(np.ones(len(self.rows)))
        rows, columns, _ = entries((links @ links).T)  # transposing sorts a sparse product
        return rows, columns

    @cached_property
    def dissection(self) -> Dissection:
        """The symbolic factorisation of matrices with entries on the links."""
        once = self.rows < self.columns
        return dissect(self.points, self.rows[once], self.columns[once])

    def _well_shaped(self, simplices: Array, is_lattice: bool) -> Array:
        """Drop slivers, and the long simplices with which Delaunay spans bays and holes."""
        simplices = simplices.astype(np.int64)
        pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
        edges = self.points[simplices[:, pairs[:, 0]]] - self.points[simplices[:, pairs[:, 1]]]
        longest = np.linalg.norm(edges, axis=2).max(axis=1)
        cubes = longest ** (simplices.shape[1] - 1)
        has_volume = _volumes(self.points, simplices) > _SLIVER_VOLUME * cubes
        if not has_volume.any():
            return simplices[:0]
        if is_lattice:
            limit = _LONGEST_LATTICE_EDGE * self.spacing
        else:
            limit = _LONGEST_GIVEN_EDGE * np.median(longest[has_volume])
        return np.asarray(simplices[has_volume & (longest < limit)])


def _volumes(points: Array, simplices: Array) -> Array:
    """Return the length, area or volume of each simplex, from its Gram determinant."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    squared = np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))
    return np.asarray(np.sqrt(squared) / factorial(simplices.shape[1] - 1))


def _boundary_facets(simplices: Array, count: int) -> Array:
    """Return the facets that belong to one simplex only."""
    ordered = np.sort(simplices, axis=1)
    facets = np.concatenate([np.delete(ordered, i, axis=1) for i in range(ordered.shape[1])])
    labels = facets @ count ** np.arange(facets.shape[1], dtype=np.int64)
    _, first, uses = np.unique(labels, return_index=True, return_counts=True)
    return np.asarray(facets[first[uses == 1]])
