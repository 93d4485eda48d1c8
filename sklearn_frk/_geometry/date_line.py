"""Shapes in degrees whose longitudes jump by 360° where they cross the date line."""

import numpy as np

from .._utils.typing import Array
from .chains import Chains
from .outlines import POLYGONS

_POLAR_LATITUDE = 89.9  # an edge beyond this runs along a pole
_CONVEX_SHARE = 0.999  # of its convex hull, that a convex ring fills
_LARGEST_CELL = 10  # degrees
_SLIVER_RATIO = 10  # of height to width
_ROUNDING = 1e-9  # degrees


def find_jumps(parts: Array) -> tuple[Array, Array]:
    """Return the jump in longitude at each vertex, in turns, and whether each part is ambiguous.

    A convex polygon with long edges has two readings: a box from −170° to 170° has the corners
    of a strip across the date line. Holes settle which is meant, by where they lie. A small and
    compact strip is a cell of a grid. The other convex polygons are ambiguous.
    """
    import shapely

    chains = Chains.of(parts)
    jumps = _jumps_of_shortest_edges(chains)
    is_ambiguous = np.zeros(len(parts), dtype=bool)
    if not jumps.any():
        return jumps, is_ambiguous

    has_jumps = np.bincount(chains.part_of_vertex, jumps != 0) > 0
    is_closed = chains.sums(jumps)[chains.first_chains] == 0
    suspects = np.flatnonzero(has_jumps & is_closed & (shapely.get_dimensions(parts) == POLYGONS))
    shells = shapely.polygons(shapely.get_exterior_ring(parts[suspects]))
    is_convex = shapely.area(shells) > _CONVEX_SHARE * shapely.area(shapely.convex_hull(shells))
    suspects = suspects[is_convex]

    has_holes = shapely.get_num_interior_rings(parts[suspects]) > 0
    is_ambiguous[suspects] = ~has_holes & ~_is_cell(chains, jumps)[suspects]
    bands = suspects[has_holes & shapely.is_valid(parts[suspects])]
    jumps[np.isin(chains.part_of_vertex, bands)] = 0
    return jumps, is_ambiguous


def _jumps_of_shortest_edges(chains: Chains) -> Array:
    """Take each edge the shorter way round, unless it spans 360°, as in a band of latitude."""
    lon, lat = chains.vertices.T
    steps = chains.differences(lon)
    is_whole_turn = np.abs(steps) >= 360 - _ROUNDING
    # A track may stop at the date line, and go on from the other edge of the map.
    resumes = (chains.dimension_of_vertex != POLYGONS) & (steps * np.roll(steps, 1) < 0)
    crosses = (np.abs(steps) > 180) & (~is_whole_turn | resumes)
    jumps = np.where(crosses, np.sign(steps), 0)

    # A ring that is closed along a pole stays closed, even if its corners fall short of ±180°.
    is_along_pole = np.minimum(np.abs(lat), np.abs(np.roll(lat, 1))) > _POLAR_LATITUDE
    is_open = chains.sums(jumps) != 0
    jumps[is_along_pole & is_open[chains.chain_of_vertex]] = 0
    return np.asarray(jumps)


def _is_cell(chains: Chains, jumps: Array) -> Array:
    """Whether each part is small and compact once its jumps are removed."""
    lon, lat = chains.vertices.T
    width = np.ptp(chains.ranges(lon - 360 * np.cumsum(jumps)), axis=0)
    height = np.ptp(chains.ranges(lat), axis=0)
    is_cell = (np.maximum(width, height) <= _LARGEST_CELL) & (height < _SLIVER_RATIO * width)
    return np.asarray(is_cell[chains.first_chains])


def parts_round_a_pole(chains: Chains, jumps: Array) -> Array:
    """Return the indices of the polygons with a ring that would not close without its jumps."""
    is_open = (chains.dimensions == POLYGONS) & (chains.sums(jumps) != 0)
    return np.asarray(chains.part_of_chain[is_open])


def unwrapping_turns(chains: Chains, owners: Array, jumps: Array) -> Array:
    """Return the turns to take from each vertex's longitude, so that each geometry is continuous.

    ``owners`` gives the geometry of each part.
    """
    turns = np.cumsum(jumps)
    turns -= turns[chains.first_vertices][chains.chain_of_vertex]
    # Holes and islands join their geometry's first ring, on whichever side of the line that is.
    middles = chains.ranges(chains.vertices[:, 0] - 360 * turns).mean(axis=0)
    owner_of_chain = owners[chains.part_of_chain]
    first_ring = owner_of_chain.searchsorted(owner_of_chain)
    turns_of_chains = np.rint((middles - middles[first_ring]) / 360)
    return np.asarray(turns + turns_of_chains[chains.chain_of_vertex])
