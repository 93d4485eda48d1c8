"""The data that a saved posterior holds: all that its predictions need, and no unused row."""

import operator
from dataclasses import replace

import numpy as np

from .._data.design import Design
from .._data.rows import CHUNK_ROWS, Rows
from .._data.sites import Sites
from .._data.tiling import Tiles
from .._model.fine_scale.vecchia_in_tiles import Tile
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.workers import SERIAL, fold, single_blas_thread, slices
from .neighbourhoods import spans_of
from .pointwise import krige
from .posterior import Posterior
from .tile_sites import require_available


def for_saving(posterior: Posterior) -> Posterior:
    """A posterior that predicts the same, but relies on no tile and has no row of weight zero."""
    if posterior.tiles is not None:
        return _with_all_sites(posterior, posterior.tiles)
    if posterior.site_index is None:
        return posterior
    return _without_unweighted_rows(posterior)


def _with_all_sites(posterior: Posterior, tiles: Tiles[Tile]) -> Posterior:
    """Gather the sites of every tile in this process."""
    require_available(tiles)
    n_sites = len(posterior.sites) + posterior.n_unkept
    floats_per_site = sum(part[0].size for part in posterior.sites.arrays) + 1
    require_memory(
        3 * n_sites * floats_per_site,  # as they arrive, joined, and sorted
        f"Saving or copying a model of {n_sites:,} sites",
        "Save its covariance_ instead, and later fit the same rows with that as the covariance.",
    )
    parts = tiles.ask(_own_sites, dict.fromkeys(range(tiles.tiling.n_tiles)))
    sites = fold((tile_sites for tile_sites, _ in parts), operator.add)
    spans = np.concatenate([tile_spans for _, tile_spans in parts])
    order = sites.keys.argsort()
    return replace(posterior, kept_sites=sites[order], spans=spans[order], n_unkept=0, tiles=None)


def _own_sites(tile: Tile, _: None) -> tuple[Sites, Array]:
    """A tile's sites without its rim, and their spans."""
    sites = tile.sites[tile.own]
    return sites, spans_of(sites, tile.widths[tile.own])


def _without_unweighted_rows(posterior: Posterior) -> Posterior:
    """Overwrite the rows of weight zero, and keep the predictions that ``loo_predict`` gives there.

    They are not dropped, since results come in the order of the training rows.
    """
    index = posterior.training_rows("Saving").verified()
    unweighted = index.unweighted()
    if not len(unweighted) or posterior.at_unweighted is not None:
        return replace(posterior, site_index=index)
    with single_blas_thread():
        parts = [
            krige(posterior.with_suspects(None), index.take(unweighted[run]), True, SERIAL)
            for run in slices(len(unweighted), CHUNK_ROWS)
        ]
    source = int(index.order[0])
    exposure = posterior.design.columns.exposure
    readings = posterior.readings
    if readings is not None:
        readings = readings.overwritten(unweighted, source, exposure)
    rows = index.rows.overwritten(unweighted, source, exposure)
    return replace(
        posterior,
        design=_without_unused_outlines(rows, posterior.design),
        site_index=replace(index, rows=rows),
        readings=readings,
        at_unweighted=[np.concatenate(part) for part in zip(*parts, strict=True)],
    )


def _without_unused_outlines(rows: Rows, design: Design) -> Design:
    """Collapse the nodes and the bounding box of each training shape that none of the rows has."""
    quadrature = design.columns.quadrature
    if quadrature is None or rows.shapes is None:
        return design
    is_used = np.isin(np.arange(len(quadrature.tags)), rows.shapes)
    offsets = quadrature.offsets * is_used.repeat(np.diff(quadrature.pointers))[:, None]
    corners = quadrature.corners * is_used[:, None, None]
    quadrature = replace(quadrature, offsets=offsets, corners=corners)
    return replace(design, columns=replace(design.columns, quadrature=quadrature))
