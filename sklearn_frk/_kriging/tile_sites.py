"""The sites near some targets, fetched from the tiles in which a fit on Dask has left them."""

import operator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.rows import CHUNK_ROWS, Rows
from .._data.sites import Sites
from .._data.tiling import Tiles
from .._model.fine_scale.vecchia_in_tiles import Tile
from .._utils.typing import Array
from .._utils.warning import warn
from .._utils.workers import fold, slices
from ..exceptions import ModelWarning
from .neighbourhoods import FineField, LocalKriging, spans_of
from .posterior import Posterior

_REFIT = (
    "To give it all its rows again, call model.set_params(covariance=model.covariance_).fit(X, y)."
)


class _NearbySites(NamedTuple):
    """The sites of one tile from which some rows are kriged."""

    sites: Sites
    widths: Array  # of the cells that they stand for


def require_available(tiles: Tiles[Tile]) -> None:
    """Raise an error if the tiles have been lost."""
    if not tiles.is_available:
        raise ValueError(
            "This model was fitted on Dask, and the cluster or the temporary files that held its "
            "sites have gone. Pickle a model before its cluster closes, and use the loaded one. "
            f"{_REFIT}"
        )


def available_tiles(posterior: Posterior) -> Tiles[Tile] | None:
    """The posterior's tiles, if it has any. Refuse to go on if they have been lost."""
    if posterior.tiles is not None:
        require_available(posterior.tiles)
    elif posterior.n_unkept:
        n_kept = len(posterior.sites)
        warn(
            f"This model has {n_kept:,} of the {n_kept + posterior.n_unkept:,} sites that it was "
            "fitted to on Dask, since an earlier release saved it. So its maps lack the finest "
            f"detail, and the standard errors allow for that. {_REFIT}",
            ModelWarning,
        )
    return posterior.tiles


def by_tile(posterior: Posterior, rows: Rows) -> list[tuple[Posterior, Array | slice]]:
    """For each tile, a posterior that has the sites near its rows, and those rows' positions."""
    tiles = available_tiles(posterior)
    if tiles is None:
        return [(posterior, slice(None))]
    return [
        (posterior.among(nearby.sites, nearby.widths), positions)
        for positions, nearby in _fetch(posterior, tiles, rows)
    ]


def with_sites_near(posterior: Posterior, rows: Rows) -> Posterior:
    """One posterior that has the sites near all the rows."""
    tiles = available_tiles(posterior)
    if tiles is None:
        return posterior
    parts = [nearby for _, nearby in _fetch(posterior, tiles, rows.take(slice(None)))]
    sites = fold([part.sites for part in parts], operator.add)
    widths = np.concatenate([part.widths for part in parts])
    _, first = np.unique(sites.keys, return_index=True)
    return posterior.among(sites[first], widths[first])


def _fetch(
    posterior: Posterior, tiles: Tiles[Tile], rows: Rows
) -> list[tuple[Array, _NearbySites]]:
    """For each tile, the positions of the rows in it, and the sites near them."""
    design = posterior.design
    assert posterior.fine_field is not None
    field = replace(posterior.fine_field, spans=np.zeros(0))  # each tile has its own spans
    members = tiles.tiling.members(design.columns.points(rows))
    rows_by_tile = {tile: rows.take(positions) for tile, positions in members.items()}
    nearby = tiles.ask(partial(_nearby_sites, design, field), rows_by_tile)
    return list(zip(members.values(), nearby, strict=True))


def _nearby_sites(design: Design, field: FineField, tile: Tile, rows: Rows) -> _NearbySites:
    field = replace(field, spans=spans_of(tile.sites, tile.widths))
    # The search for neighbours does not depend on the variances.
    kriging = LocalKriging(field, design, tile.sites, fine=1.0, noise=1.0, surface=None)
    is_used = np.zeros(len(tile.sites), bool)
    for run in slices(len(rows), CHUNK_ROWS // field.neighbour_multiple):
        chunk = rows.take(run)
        matches = kriging.match_sites(chunk, design.columns.points(chunk), design.regressors(chunk))
        neighbours, _ = kriging.nearest(matches.delta_points)
        is_used[matches.site] = True
        is_used[neighbours] = True
    return _NearbySites(tile.sites[np.flatnonzero(is_used)], tile.widths[is_used])
