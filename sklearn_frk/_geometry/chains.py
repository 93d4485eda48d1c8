"""Shapely's polygons, lines and points as flat arrays of vertices."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from .outlines import LINES, POLYGONS


@dataclass(frozen=True)
class Chains:
    """The vertices of single-part geometries. A chain is a ring, a line or a point.

    A polygon's first chain is its outer ring, and the others are its holes.
    """

    vertices: Array  # in shape (vertices, x and y)
    chain_of_vertex: Array  # in rising order
    part_of_chain: Array  # in rising order
    dimensions: Array  # of each chain's part: POINTS, LINES or POLYGONS

    @classmethod
    def of(cls, parts: Array) -> "Chains":
        import shapely

        dimensions = shapely.get_dimensions(parts)
        rings, part_of_ring = shapely.get_rings(parts, return_index=True)
        others = np.flatnonzero(dimensions != POLYGONS)
        part_of_chain = np.append(part_of_ring, others)
        order = part_of_chain.argsort(kind="stable")
        chains = np.append(rings, parts[others])[order]
        vertices, chain_of_vertex = shapely.get_coordinates(chains, return_index=True)
        part_of_chain = part_of_chain[order]
        return cls(vertices, chain_of_vertex, part_of_chain, dimensions[part_of_chain])

    def to_parts(self) -> Array:
        """Return the geometries that the chains describe."""
        import shapely

        chains = shapely.points(self.vertices[self.first_vertices])
        for dimension, build in (LINES, shapely.linestrings), (POLYGONS, shapely.linearrings):
            chosen = self.dimension_of_vertex == dimension
            if chosen.any():
                build(self.vertices[chosen], indices=self.chain_of_vertex[chosen], out=chains)
        parts = chains[self.first_chains]
        is_ring = self.dimensions == POLYGONS
        if is_ring.any():
            shapely.polygons(chains[is_ring], indices=self.part_of_chain[is_ring], out=parts)
        return np.asarray(parts)

    @property
    def part_of_vertex(self) -> Array:
        return np.asarray(self.part_of_chain[self.chain_of_vertex])

    @property
    def dimension_of_vertex(self) -> Array:
        return np.asarray(self.dimensions[self.chain_of_vertex])

    @property
    def first_vertices(self) -> Array:
        """The index of each chain's first vertex."""
        return np.flatnonzero(np.diff(self.chain_of_vertex, prepend=-1))

    @property
    def first_chains(self) -> Array:
        """The index of each part's first chain."""
        return np.flatnonzero(np.diff(self.part_of_chain, prepend=-1))

    @property
    def begins_edge(self) -> Array:
        """Whether each vertex is followed by another of its chain."""
        return np.asarray(np.diff(self.chain_of_vertex, append=-1) == 0)

    def differences(self, values: Array) -> Array:
        """Return each vertex's value minus that of the one before, or 0 where a chain begins."""
        differences = np.diff(values, prepend=0)
        differences[self.first_vertices] = 0
        return differences

    def sums(self, values: Array) -> Array:
        """Return the sum of the vertices' values in each chain."""
        return np.bincount(self.chain_of_vertex, values)

    def ranges(self, values: Array) -> Array:
        """Return the least and the greatest value in each chain, in shape (2, chains)."""
        starts = self.first_vertices
        return np.stack([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])
