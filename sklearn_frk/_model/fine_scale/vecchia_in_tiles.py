"""Vecchia's sufficient statistics, as in ``vecchia``, for sites that Dask keeps tile by tile.

Each site is ranked in its own tile, which gives it a width: that of the cell it stands for. It is
copied to the *rim* of every other tile within a few such widths. So a rim is dense at the border
and thins out with distance, as a site's neighbours do. All tiles share one order, so A is still
triangular.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._basis.bisquare import Basis
from ..._data.design import Design
from ..._data.observations import Observations
from ..._data.site_index import SiteIndex
from ..._data.sites import Sites
from ..._data.sources import Combine, Result
from ..._data.surface import VarianceSurface
from ..._data.tiling import Tiles, Tiling
from ..._solver.derivatives import ErrorScore
from ..._solver.solution import Solution
from ..._utils.typing import Array, Sparse
from ..._utils.workers import SERIAL, fold
from .delta import Accumulator, ErrorCovariance, serves
from .ordering import NeighbourRule, Ranking
from .vecchia import Chunk, OnChunk, VecchiaAccumulator, in_chunks

_RIM_WIDTHS = 12  # from farther off, a site is hardly ever among a target's neighbours


class Tile(NamedTuple):
    """The sites of a tile and of its rim, in the order of their keys."""

    sites: Sites
    widths: Array
    own: Array  # the positions of the tile's own sites, without the rim
    sort_keys: Array  # of its own sites
    chunks: list[Chunk]  # of its own sites


class _Ranked(NamedTuple):
    sites: Sites
    ranking: Ranking

    @classmethod
    def of(cls, design: Design, rule: NeighbourRule, index: SiteIndex) -> "_Ranked":
        sites = index.gathered(design)
        return cls(sites, rule.ranking(design, sites))

    def take(self, index: Array) -> "_Ranked":
        return _Ranked(self.sites[index], self.ranking.take(index))

    def joined(self, other: "_Ranked") -> "_Ranked":
        parts = map(np.concatenate, zip(self.ranking, other.ranking, strict=True))
        return _Ranked(self.sites + other.sites, Ranking(*parts))


class TiledAccumulator(VecchiaAccumulator):
    """The accumulator of tiled sites. It has no derivatives in δ's parameters, so they are held."""

    tiles: Tiles[Tile]

    @classmethod
    def of(
        cls,
        observations: Observations,
        rule: NeighbourRule,
        basis: Basis,
        with_slopes: bool,
        last: Accumulator | None,
    ) -> "TiledAccumulator":
        """An accumulator whose tiles have their rims and neighbours, from ``last`` if possible."""
        accumulator = cls(observations, rule, basis, with_slopes)
        rows = observations.source.tiles
        assert rows is not None
        if isinstance(last, TiledAccumulator) and last.rule is rule:
            accumulator.tiles = last.tiles
            return last if serves(last, observations, basis, with_slopes) else accumulator
        rims = partial(_rims, observations.design, rule, rows.tiling)
        accumulator.tiles = rows.exchange(rims, partial(_tile, observations.design, rule))
        return accumulator

    def reduce(self, function: OnChunk[Result], combine: Combine[Result]) -> Result:
        given = self.basis, self.with_slopes, self.observations.surface
        return self.tiles.reduce(partial(_over_chunks, *given, function, combine), combine)

    def coarsest(self) -> tuple[Sites, Array]:
        """The first sites in the order, as many as the sample has, and their widths."""
        earliest = partial(_earliest, len(self.observations.sample))
        of_tile = partial(_of_own_sites, earliest)
        sites, ranking = self.tiles.reduce(of_tile, lambda one, other: earliest(one.joined(other)))
        order = sites.keys.argsort()
        return sites[order], ranking.widths[order]

    def score(self, solution: Solution, errors: ErrorCovariance) -> ErrorScore:
        raise NotImplementedError("A correlated δ is estimated on a sample of the tiles' sites.")

    def whitening(self, errors: ErrorCovariance, is_ordered: bool = True) -> Sparse:
        raise NotImplementedError("No one process holds all the tiles.")


def _rims(
    design: Design, rule: NeighbourRule, tiling: Tiling, index: SiteIndex
) -> dict[int, _Ranked]:
    """Return, by the number of each other tile, the sites of this tile that lie in its rim."""
    ranked = _Ranked.of(design, rule, index)
    points = ranked.sites.points
    reach = rule.reach(_RIM_WIDTHS * ranked.ranking.widths)
    own = next(iter(tiling.members(points[:1])))
    near = tiling.members(points, reach)
    return {tile: ranked.take(members) for tile, members in near.items() if tile != own}


def _tile(design: Design, rule: NeighbourRule, index: SiteIndex, rims: list[_Ranked]) -> Tile:
    """Return a tile's sites joined with its rim, and the neighbours of its own sites."""
    ranked = _Ranked.of(design, rule, index)  # again, which is cheaper than to keep it
    both = ranked.joined(fold(rims, _Ranked.joined)) if rims else ranked
    order = both.sites.keys.argsort()
    sites, ranking = both.take(order)
    own = np.flatnonzero(order < len(ranked.sites))
    chunks = in_chunks(rule.ordering(ranking, SERIAL).neighbours[own])
    return Tile(sites, ranking.widths, own, ranking.sort_keys[own], chunks)


def _over_chunks(
    basis: Basis,
    with_slopes: bool,
    surface: VarianceSurface | None,
    function: OnChunk[Result],
    combine: Combine[Result],
    tile: Tile,
) -> Result:
    """Apply a function to each chunk of a tile, and combine the results."""

    def apply(chunk: Chunk) -> Result:
        sites = tile.sites[chunk.members].scaled(surface)
        return function(chunk, sites, sites.nodes.matrices(basis, with_slopes))

    return fold(map(apply, tile.chunks), combine)


def _of_own_sites(function: Callable[[_Ranked], _Ranked], tile: Tile) -> _Ranked:
    """Apply a function to a tile's ranked sites, without its rim."""
    sites = tile.sites[tile.own]
    return function(_Ranked(sites, Ranking(sites.points, tile.widths[tile.own], tile.sort_keys)))


def _earliest(count: int, ranked: _Ranked) -> _Ranked:
    """Return the first ``count`` sites in the order from coarse to fine."""
    return ranked.take(np.lexsort([ranked.sites.keys, ranked.ranking.sort_keys])[:count])
