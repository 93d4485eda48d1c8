"""The sites that some targets are kriged from, fetched from the tiles that keep them."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._data.design import Design
from .._data.rows import CHUNK_ROWS, Rows
from .._data.sites import Sites
from .._data.tiling import Tiles
from .._model.fine_scale.tiles import Tile
from .._utils.typing import Array
from .._utils.warning import warn
from .._utils.workers import fold, slices
from .neighbourhoods import FineField, LocalKriging, spans_of

if TYPE_CHECKING:
    from .posterior import Posterior


def available_tiles(posterior: Posterior) -> Tiles[Tile] | None:
    """The posterior's tiles, or None. Warn if it had tiles that have been lost."""
    if posterior.tiles is not None and posterior.tiles.is_available:
        return posterior.tiles
    if posterior.n_unkept:
        n_kept = len(posterior.sites)
        warn(
            f"This model has {n_kept:,} of the {n_kept + posterior.n_unkept:,} sites that it was "
            "fitted to on Dask, since it was saved or copied, or its cluster has closed. So its "
            "maps lack the finest detail, and the standard errors allow for that. To give it all "
            "its rows again, call model.set_params(covariance=model.covariance_).fit(X, y)."
        )
    return None


def by_tile(posterior: Posterior, rows: Rows) -> list[tuple[Posterior, Array | slice]]:
    """Group the rows, each group with a posterior that has the sites near it."""
    if (tiles := available_tiles(posterior)) is None:
        return [(posterior, slice(None))]
    return [(posterior.among(*near), index) for index, near in _fetched(posterior, tiles, rows)]


def with_sites_near(posterior: Posterior, rows: Rows) -> Posterior:
    """One posterior that has the sites near all the rows."""
    if (tiles := available_tiles(posterior)) is None:
        return posterior
    _, near = zip(*_fetched(posterior, tiles, rows.take(slice(None))), strict=True)
    parts, widths = zip(*near, strict=True)
    sites = fold(parts, operator.add)
    _, first = np.unique(sites.keys, return_index=True)
    return posterior.among(sites[first], np.concatenate(widths)[first])


def _fetched(
    posterior: Posterior, tiles: Tiles[Tile], rows: Rows
) -> list[tuple[Array, tuple[Sites, Array]]]:
    """For each tile, the positions of the rows in it, and the sites near them with their widths."""
    design, field = posterior.design, posterior.fine_field
    assert field is not None
    members = tiles.tiling.members(design.columns.points(rows))
    near = partial(_near, design, replace(field, spans=np.zeros(0)))
    found = tiles.ask(near, {tile: rows.take(index) for tile, index in members.items()})
    return list(zip(members.values(), found, strict=True))


def _near(design: Design, field: FineField, tile: Tile, rows: Rows) -> tuple[Sites, Array]:
    """The sites of a tile that the rows are kriged from, and their widths."""
    field = replace(field, spans=spans_of(tile.sites, tile.widths))
    kriging = LocalKriging(field, design, tile.sites, 1.0, 1.0, None)
    is_used = np.zeros(len(tile.sites), bool)
    for run in slices(len(rows), CHUNK_ROWS // field.breadth):
        chunk = rows.take(run)
        located = kriging.located(chunk, design.columns.points(chunk), design.regressors(chunk))
        is_used[located.site] = is_used[kriging.nearest(located.of_delta)[0]] = True
    return tile.sites[np.flatnonzero(is_used)], tile.widths[is_used]
