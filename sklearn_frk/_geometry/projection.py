"""The images of straight edges under a map projection, by adaptive subdivision.

Even steps would add vertices to every small shape, and would not find where a map is torn.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._utils.typing import Array
from .chains import Chains

_BEND_TOLERANCE = 1e-3  # the greatest deviation of a projected edge, over its length
_NEGLIGIBLE_METRES = 0.01  # a smaller deviation is ignored
_TEAR_METRES = 1e5  # a segment still so long after all splits crosses a cut in the map
_MOST_SPLITS = 10  # each into thirds, so that the equator ends in steps of less than 1 km


@dataclass(frozen=True)
class Projection:
    """A transformation of coordinates, and what its results measure."""

    transform: Callable[[Array, Array], tuple[Array, Array]]
    metres_per_unit: float
    is_onto_sphere: bool

    def of_points(self, points: Array) -> Array:
        return np.column_stack(self.transform(points[:, 0], points[:, 1]))

    def of_chains(self, chains: Chains, jumps: Array) -> tuple[Chains, Array]:
        """Project chains, and split each edge until its image is nearly straight.

        ``jumps`` is the part of the step in x to each vertex that is only a jump in longitude.
        Also return the indices of the parts on which the projection is undefined or torn.
        """
        vertices = chains.vertices
        steps = np.diff(vertices, axis=0)
        steps[:, 0] -= jumps[1:]
        projected = self.of_points(vertices)

        # Each point of the result lies some fraction along an edge, named by its first vertex.
        points = [projected]
        edges_of_points = [np.arange(len(vertices))]
        fractions_of_points = [np.zeros(len(vertices))]
        broken_edges = []

        # The segments that may still be bent. At first they are the whole edges.
        edges = np.flatnonzero(chains.begins_edge)
        offsets = np.zeros(len(edges))
        starts = projected[edges]
        ends = projected[edges + 1]
        for third in 3.0 ** -np.arange(1, _MOST_SPLITS + 1):
            # Two probes, since an edge that bends like an S passes through the middle of its chord.
            fractions = offsets + third * np.arange(3)[:, None]
            probes = vertices[edges] + fractions[1:, :, None] * steps[edges]
            paths = np.stack([starts, *map(self.of_points, probes), ends])
            is_undefined = ~np.isfinite(paths).all(axis=(0, 2))
            broken_edges.append(edges[is_undefined])
            paths[:, is_undefined] = 0

            is_bent = self._is_bent(paths)
            points.append(paths[1:3, is_bent].reshape(-1, 2))
            edges_of_points.append(np.tile(edges[is_bent], 2))
            fractions_of_points.append(fractions[1:, is_bent].ravel())

            edges = np.tile(edges[is_bent], 3)
            offsets = fractions[:, is_bent].ravel()
            starts = paths[:3, is_bent].reshape(-1, 2)
            ends = paths[1:, is_bent].reshape(-1, 2)
        if not self.is_onto_sphere:  # there, a discontinuity is only an edge that passes a pole
            metres = self.metres_per_unit * np.linalg.norm(ends - starts, axis=1)
            broken_edges.append(edges[metres > _TEAR_METRES])

        origins = np.concatenate(edges_of_points)
        order = np.lexsort([np.concatenate(fractions_of_points), origins])
        image = replace(
            chains,
            vertices=np.concatenate(points)[order],
            chain_of_vertex=chains.chain_of_vertex[origins[order]],
        )
        return image, chains.part_of_vertex[np.concatenate(broken_edges)]

    def _is_bent(self, paths: Array) -> Array:
        """Whether each path strays from its chord. The shape is (4 points, paths, x and y)."""
        legs = np.diff(paths, axis=0)
        if self.is_onto_sphere:
            legs[..., 0] -= 360 * np.rint(legs[..., 0] / 360)
        chords = legs.sum(axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        deviations = np.linalg.norm(legs[[0, 2]] - chords / 3, axis=2).max(axis=0)
        is_bent = deviations > _BEND_TOLERANCE * lengths + _NEGLIGIBLE_METRES / self.metres_per_unit
        if self.is_onto_sphere:
            is_bent |= lengths > 90  # a longer edge could be taken the other way round
        return np.asarray(is_bent)
