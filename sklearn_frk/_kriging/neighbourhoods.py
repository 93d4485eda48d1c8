"""The kriging of a correlated δ from the residuals at nearby sites, which tiles may keep."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data.design import Design
from .._data.rows import CHUNK_ROWS, Rows
from .._data.sites import Sites
from .._data.supports import Nodes, Supports, joined, stacked
from .._data.surface import VarianceSurface
from .._data.tiling import Tiles
from .._linalg.matrices import renumbered
from .._model.fine_scale.conditional_loops import DEVIATION, NOISE
from .._model.fine_scale.correlated_delta import KRIGING_NEIGHBOURS, MaternFineScale
from .._model.fine_scale.delta import ErrorCovariance
from .._model.fine_scale.matern_correlation import Averages, Correlation
from .._model.fine_scale.neighbour_search import Limit, NeighbourSearch
from .._model.fine_scale.ordering import KRIGING_RADIUS_FACTOR
from .._model.fine_scale.vecchia_in_tiles import Tile
from .._utils.typing import Array, Sparse
from .._utils.warning import warn
from .._utils.workers import fold, slices
from ..exceptions import ModelWarning

if TYPE_CHECKING:
    from .posterior import Posterior

_SPAN = 4  # a site's span, in widths of the cell that it stands for
_RANGES = 4  # the search radius over space and time together, in ranges
# Beyond this share of the neighbourhood's radius, a site is given extra noise of this strength.
_FADING_FROM, _FADING = 0.7, 0.1
_REFIT = (
    "To give it all its rows again, call model.set_params(covariance=model.covariance_).fit(X, y)."
)


@dataclass(frozen=True)
class FineField:
    """The correlation of a fitted δ, and the rule for a target's neighbours."""

    correlation: Correlation
    radius: float  # no site informs δ from farther away in space
    n_neighbours: int
    spans: Array  # from beyond its span, a site gives way to one that stands for a wider cell
    is_stretched: bool  # whether the distances of the search follow H

    @property
    def farthest(self) -> float:
        """The search radius in all the coordinates together."""
        if not self.correlation.n_limited:
            return self.radius
        return max(2 * self.radius, _RANGES * self.correlation.range)

    @property
    def breadth(self) -> int:
        """The number of neighbours, as a multiple of the default."""
        return max(self.n_neighbours // KRIGING_NEIGHBOURS, 1)

    @classmethod
    def of(cls, delta: MaternFineScale, errors: ErrorCovariance, spans: Array | None) -> FineField:
        assert errors.correlation is not None
        assert spans is not None
        radius, rule = KRIGING_RADIUS_FACTOR * delta.radius, delta.neighbours
        return cls(errors.correlation, radius, delta.n_kriging, spans, rule.is_stretched)


def spans_of(sites: Sites, widths: Array) -> Array:
    """The distance within which each site is preferred as a neighbour.

    Coarse sites have longer spans. Otherwise all the neighbours near a survey line would lie on it.
    """
    supports = sites.supports
    if supports is not None:  # an area and a point say different things, however close
        widths = np.maximum(widths, supports.radii.clip(supports.quadrature.spacing))
    return np.asarray(_SPAN * widths, dtype=np.float32)


class Neighbourhoods(NamedTuple):
    """A row of sites for each target. Those of infinite ``noise`` are padding."""

    sites: Array
    distances: Array
    noise: Array  # the variance of ε in each site's mean
    fading: Array  # 0 for the near sites, and rising without bound at the edge


class Located(NamedTuple):
    """The points of some targets, and the observed sites that they coincide with."""

    site: Array  # each target's site, where ``is_observed``
    is_observed: Array
    points: Array
    of_delta: Array  # the points with any height


class Members(NamedTuple):
    """The neighbours of some targets and then those targets, in one numbering."""

    sites: Array
    nodes: Nodes
    chosen: Array  # each target's number, and then those of its neighbours


class LocalKriging:
    """Simple kriging of δ in a moving neighbourhood, continuous in the target."""

    def __init__(
        self,
        field: FineField,
        design: Design,
        sites: Sites,
        fine: float,
        noise: float,
        surface: VarianceSurface | None,
        typical: Sites | None = None,
    ) -> None:
        """The ``typical`` sites give the usual v_δ, if the others cover only part of the map."""
        self.field, self.sites, self._design, self._fine = field, sites, design, fine
        scaled = (sites[run].scaled(surface) for run in slices(len(sites), CHUNK_ROWS))
        variances = np.hstack([[fine * part.v_fine, noise / part.weight] for part in scaled])
        points = field.correlation.points(design, sites.points, sites.table)
        self.packed = field.correlation.pack(points, *variances)
        points = field.correlation.for_search(points, field.is_stretched)
        self._search = NeighbourSearch(points, spans=field.spans.astype(float) * field.breadth**0.5)
        self._log_v = np.log(sites.v_fine)
        typical_log_v = self._log_v if typical is None else np.log(typical.v_fine)
        self._usual_log_v = typical_log_v.mean()
        self._is_even = not np.ptp(np.append(self._log_v, typical_log_v))

    def located(self, rows: Rows, points: Array, regressors: Array | None) -> Located:
        """Locate the rows. Those at an observed site, and at its height, take its exact point.

        Without ``regressors``, all are training rows, and have their sites' heights.
        """
        sites, keys = self.sites, self._design.columns.keys(rows)
        site = sites.keys.searchsorted(keys).clip(max=len(sites) - 1)
        is_observed, correlation = sites.keys[site] == keys, self.field.correlation
        points = np.where(is_observed[:, None], sites.points[site], points)
        if correlation.height is None:
            return Located(site, is_observed, points, points)
        of_sites = correlation.points(self._design, points, sites.table[site])
        if regressors is None:
            return Located(site, is_observed, points, of_sites)
        own = correlation.points(self._design, points, regressors)
        is_observed &= np.abs(own[:, -1] - of_sites[:, -1]) < 1e-6 * correlation.range
        return Located(site, is_observed, points, np.where(is_observed[:, None], of_sites, own))

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Each point's neighbours and then the nearest other site, and their distances."""
        field = self.field
        count = min(field.n_neighbours, len(self.sites))
        points = field.correlation.for_search(points, field.is_stretched)
        limit = Limit(field.radius, field.correlation.n_limited)
        return self._search.nearest(points, count + 1, field.farthest, limit=limit)

    def neighbourhoods(self, points: Array) -> Neighbourhoods:
        """The nearest sites, whose weights fade to zero at the first site that is left out."""
        found, distances = self.nearest(points)
        found, distances, cutoff = found[:, :-1], distances[:, :-1], distances[:, -1:]
        outwards = distances / (cutoff + 1e-300)
        is_in = (found >= 0) & (outwards < 1)
        excess = np.maximum(outwards - _FADING_FROM, 0)
        fading = _FADING * np.square(excess / np.where(is_in, 1 - outwards, 1))
        noise = np.where(is_in, self.packed[found, NOISE], np.inf)
        return Neighbourhoods(np.maximum(found, 0), distances, noise, fading)

    def usual_v_fine(self, near: Neighbourhoods) -> Array:
        """v_δ for targets that are given none, from their neighbours' by inverse distance."""
        if self._is_even:
            return np.full(len(near.sites), self.sites.v_fine[0])
        shares = np.isfinite(near.noise) / (1 + near.fading)
        shares /= np.square(near.distances / self.field.radius) + 1e-30
        total = np.sum(shares * self._log_v[near.sites], axis=1) + 0.1 * self._usual_log_v
        return np.asarray(np.exp(total / (shares.sum(axis=1) + 0.1)))

    def variance_at(self, points: Array) -> Array:
        """The kriging variance of δ at some points."""
        near, supports = self.neighbourhoods(points), self.sites.supports
        as_points = supports and replace(supports, shapes=np.zeros(len(points), np.int64))
        members = self.members(points, as_points, near, None)
        return self.weights(points, self.usual_v_fine(near), near, members)[1]

    def members(
        self,
        points: Array,
        supports: Supports | None,
        near: Neighbourhoods,
        row_basis: Sparse | None,
    ) -> Members:
        used, chosen = renumbered(near.sites)
        sites, own = self.sites[used], len(used) + np.arange(len(points), dtype=np.int32)
        points, supports = np.vstack([sites.points, points]), joined(sites.supports, supports)
        nodes = Nodes.of(points, supports, stacked(sites.row_basis, row_basis))
        return Members(used, nodes, np.column_stack([own, chosen]))

    def weights(
        self, points: Array, v_fine: Array, near: Neighbourhoods, members: Members
    ) -> tuple[Array, ...]:
        """The kriging weights, the kriging variance of δ, and the targets as packed rows."""
        correlation = self.field.correlation
        targets = correlation.pack(points, self._fine * v_fine)
        if members.nodes.averaging is not None:
            deviations = np.vstack([self.packed[members.sites], targets])[:, DEVIATION]
            delta = Averages.of(correlation, members.nodes)
            results = delta.kriging_weights(deviations, members.chosen, near.noise, near.fading)
            return *results, targets
        results = correlation.kriging_weights(
            self.packed, targets, near.sites, near.noise, near.fading
        )
        return *results, targets


def require_available(tiles: Tiles[Tile]) -> None:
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
