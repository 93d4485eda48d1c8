"""The kriging of a correlated δ from the residuals at nearby sites."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from .._data.design import Design
from .._data.rows import CHUNK_ROWS, Rows
from .._data.sites import Sites
from .._data.supports import Nodes, Supports
from .._data.surface import VarianceSurface
from .._linalg.matrices import renumbered
from .._model.fine_scale.conditional_loops import DEVIATION, NOISE
from .._model.fine_scale.correlated_delta import MaternFineScale
from .._model.fine_scale.delta import ErrorCovariance
from .._model.fine_scale.matern_correlation import Averages, Correlation
from .._model.fine_scale.neighbour_search import Limit, NeighbourSearch
from .._model.fine_scale.ordering import KRIGING_RADIUS_FACTOR
from .._utils.typing import Array, Sparse
from .._utils.workers import slices

USUAL_NEIGHBOURS = 32  # for which spans and work space are sized
_SPAN = 4  # a site's span, in widths of the cell that it stands for
_RANGES = 4  # the search radius over space and time together, in ranges
_FADING_FROM = 0.7  # beyond this share of the neighbourhood's radius, a site is given extra noise
_FADING = 0.1  # the strength of that noise
_SAME_HEIGHT = 1e-6  # heights that differ by less than this share of the range are equal
_USUAL_V_WEIGHT = 0.1  # of the usual v_δ, where a site at the search radius has a weight of 1


@dataclass(frozen=True)
class FineField:
    """The correlation of a fitted δ, and the rule for a target's neighbours."""

    correlation: Correlation
    radius: float  # no site informs δ from farther away in space
    n_neighbours: int
    spans: Array  # from beyond its span, a site gives way to one that stands for a wider cell
    is_stretched: bool  # whether the distances of the search follow H
    shares_factors: bool

    @property
    def farthest(self) -> float:
        """The search radius in all the coordinates together."""
        if not self.correlation.n_limited:
            return self.radius
        return max(2 * self.radius, _RANGES * self.correlation.range)

    @property
    def neighbour_multiple(self) -> int:
        """The number of neighbours, as a whole multiple of the usual number."""
        return max(self.n_neighbours // USUAL_NEIGHBOURS, 1)

    @classmethod
    def of(cls, delta: MaternFineScale, errors: ErrorCovariance, spans: Array | None) -> FineField:
        assert errors.correlation is not None
        assert spans is not None
        radius = KRIGING_RADIUS_FACTOR * delta.radius
        is_stretched = delta.neighbours.is_stretched
        return cls(
            errors.correlation, radius, delta.n_kriging, spans, is_stretched, delta.shares_factors
        )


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
    groups: Array | None = None  # targets with one label have the same sites, and no fading


class SiteMatches(NamedTuple):
    """The points of some targets, and the observed sites that they coincide with."""

    site: Array  # each target's site, where ``is_observed``
    is_observed: Array
    points: Array
    delta_points: Array  # in the space of δ's correlation, which may have a height as well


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
        self.field = field
        self.sites = sites
        self._design = design
        self._fine = fine
        scaled = (sites[run].scaled(surface) for run in slices(len(sites), CHUNK_ROWS))
        variances = np.hstack([[fine * part.v_fine, noise / part.weight] for part in scaled])
        points = field.correlation.points(design, sites.points, sites.table)
        self.packed = field.correlation.pack(points, *variances)
        points = field.correlation.for_search(points, field.is_stretched)
        self._points = points if field.shares_factors else None
        spans = field.spans.astype(float) * field.neighbour_multiple**0.5
        self._search = NeighbourSearch(points, spans=spans)
        self._log_v = np.log(sites.v_fine)
        typical_log_v = self._log_v if typical is None else np.log(typical.v_fine)
        self._usual_log_v = typical_log_v.mean()
        self._has_one_v_fine = not np.ptp(np.append(self._log_v, typical_log_v))

    @property
    def is_exact(self) -> bool:
        """Whether every target is kriged from all the sites."""
        return self.field.shares_factors and self.field.n_neighbours >= len(self.sites)

    def match_sites(self, rows: Rows, points: Array, regressors: Array | None) -> SiteMatches:
        """Match the rows to observed sites. A row at a site, and at its height, takes its point.

        Without ``regressors``, all are training rows, and have their sites' heights.
        """
        sites = self.sites
        keys = self._design.columns.keys(rows)
        site = sites.keys.searchsorted(keys).clip(max=len(sites) - 1)
        is_observed = sites.keys[site] == keys
        correlation = self.field.correlation
        points = np.where(is_observed[:, None], sites.points[site], points)
        if correlation.height is None:
            return SiteMatches(site, is_observed, points, points)
        of_sites = correlation.points(self._design, points, sites.table[site])
        if regressors is None:
            return SiteMatches(site, is_observed, points, of_sites)
        own = correlation.points(self._design, points, regressors)
        is_observed &= np.abs(own[:, -1] - of_sites[:, -1]) < _SAME_HEIGHT * correlation.range
        return SiteMatches(site, is_observed, points, np.where(is_observed[:, None], of_sites, own))

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Each point's neighbours and then the nearest other site, and their distances."""
        field = self.field
        count = min(field.n_neighbours, len(self.sites))
        points = field.correlation.for_search(points, field.is_stretched)
        limit = Limit(field.radius, field.correlation.n_limited)
        return self._search.nearest(points, count + 1, field.farthest, limit=limit)

    def neighbourhoods(self, points: Array) -> Neighbourhoods:
        """The nearest sites, whose weights fade to zero at the first site that is left out."""
        if self.field.shares_factors:
            return self._shared_neighbourhoods(points)
        found, distances = self.nearest(points)
        cutoff = distances[:, -1:]
        found = found[:, :-1]
        distances = distances[:, :-1]
        relative_distance = distances / (cutoff + 1e-300)
        is_in = (found >= 0) & (relative_distance < 1)
        excess = np.maximum(relative_distance - _FADING_FROM, 0)
        fading = _FADING * np.square(excess / np.where(is_in, 1 - relative_distance, 1))
        noise = np.where(is_in, self.packed[found, NOISE], np.inf)
        return Neighbourhoods(np.maximum(found, 0), distances, noise, fading)

    def _shared_neighbourhoods(self, points: Array) -> Neighbourhoods:
        """All the sites, or else those nearest the middle of the cell that each target is in."""
        assert self._points is not None
        field = self.field
        targets = field.correlation.for_search(points, field.is_stretched)
        if self.is_exact:
            groups = np.zeros(len(points), dtype=np.intp)
            found = np.arange(len(self.sites), dtype=np.int32)[None]
        else:
            # A cell's half diagonal is at most half the radius of the target's own neighbourhood.
            radii = self.nearest(points)[1][:, -1:]
            widths = 2 ** np.floor(np.log2(radii / np.sqrt(targets.shape[1])))
            middles = (np.floor(targets / widths) + 0.5) * widths
            middles, groups = np.unique(middles, axis=0, return_inverse=True)
            groups = groups.ravel()
            found, _ = self._search.nearest(middles, field.n_neighbours, np.inf)
        found = found[groups]
        distances = np.broadcast_to(0.0, found.shape)
        if not self._has_one_v_fine:
            distances = np.linalg.norm(self._points[found] - targets[:, None], axis=2)
        fading = np.broadcast_to(0.0, found.shape)
        return Neighbourhoods(found, distances, self.packed[found, NOISE], fading, groups)

    def usual_v_fine(self, near: Neighbourhoods) -> Array:
        """v_δ for targets that are given none, from their neighbours' by inverse distance."""
        if self._has_one_v_fine:
            return np.full(len(near.sites), self.sites.v_fine[0])
        shares = np.isfinite(near.noise) / (1 + near.fading)
        shares /= np.square(near.distances / self.field.radius) + 1e-30
        total = np.sum(shares * self._log_v[near.sites], axis=1)
        total += _USUAL_V_WEIGHT * self._usual_log_v
        return np.asarray(np.exp(total / (shares.sum(axis=1) + _USUAL_V_WEIGHT)))

    def variance_at(self, points: Array) -> Array:
        """The kriging variance of δ at some points."""
        near = self.neighbourhoods(points)
        supports = self.sites.supports
        if supports is not None:  # the sites may be areas, but the targets are points
            supports = replace(supports, shapes=np.zeros(len(points), np.int64))
        members = self.members(points, supports, near, None)
        _, variance, _ = self.weights(points, self.usual_v_fine(near), near, members)
        return variance

    def members(
        self,
        points: Array,
        supports: Supports | None,
        near: Neighbourhoods,
        row_basis: Sparse | None,
    ) -> Members:
        """The distinct neighbours of some targets, followed by the targets themselves."""
        used, chosen = renumbered(near.sites)
        sites = self.sites[used]
        own = len(used) + np.arange(len(points), dtype=np.int32)
        nodes = sites.nodes.then(Nodes.of(points, supports, row_basis))
        return Members(used, nodes, np.column_stack([own, chosen]))

    def weights(
        self, points: Array, v_fine: Array, near: Neighbourhoods, members: Members
    ) -> tuple[Array, ...]:
        """The kriging weights, the kriging variance of δ, and the targets as packed rows."""
        correlation = self.field.correlation
        targets = correlation.pack(points, self._fine * v_fine)
        if self.sites.supports is not None:
            deviations = np.vstack([self.packed[members.sites], targets])[:, DEVIATION]
            delta = Averages.of(correlation, members.nodes)
            results = delta.kriging_weights(deviations, members.chosen, near.noise, near.fading)
            return *results, targets
        nodes = targets[:, None]
        if members.nodes.averaging is not None:
            nodes = self._nodes_of_cells(points, targets, members)
        if near.groups is not None:
            return *self._shared_weights(nodes, near), targets
        results = correlation.kriging_weights(
            self.packed, nodes, near.sites, near.noise, near.fading
        )
        return *results, targets

    def _shared_weights(self, nodes: Array, near: Neighbourhoods) -> tuple[Array, Array]:
        """The weights and the variances, from one factor for each group of targets."""
        correlation = self.field.correlation
        sites = near.sites
        groups = near.groups
        assert groups is not None
        weights = np.empty(sites.shape)
        variances = np.empty(len(sites))
        for members in np.split(groups.argsort(), np.cumsum(np.bincount(groups))[:-1]):
            packed = self.packed[sites[members[0]]]
            root = self.root if self.is_exact else correlation.root(packed)
            results = correlation.shared_weights(packed, root, nodes[members])
            changes = near.noise[members] - packed[:, NOISE]
            weights[members], variances[members] = _with_own_noise(*results, root, changes)
        return weights, variances

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor of Cov(δ + ε) at all the sites."""
        return self.field.correlation.root(self.packed)

    def _nodes_of_cells(self, points: Array, targets: Array, members: Members) -> Array:
        """The packed nodes of targets that each have as many, with their weights as factors."""
        assert members.nodes.averaging is not None
        n_sites = len(members.sites)
        places = members.nodes.points[n_sites:]
        count = len(places) // len(points)
        heights = points[:, places.shape[1] :].repeat(count, axis=0)
        nodes = self.field.correlation.pack(np.hstack([places, heights]), 1.0)
        weights = members.nodes.averaging.data[n_sites:]
        nodes[:, DEVIATION] = weights * targets[:, DEVIATION].repeat(count)
        return nodes.reshape(len(points), count, -1)


def _with_own_noise(
    weights: Array, variances: Array, root: Array, changes: Array
) -> tuple[Array, Array]:
    """Update each target's kriging for a change in one site's noise, as in leaving that out."""
    targets, sites = np.nonzero(changes)
    if not len(targets):
        return weights, variances
    each = np.arange(len(targets))
    units = np.zeros((len(root), len(targets)))
    units[sites, each] = 1
    precisions = cho_solve((root, True), units, check_finite=False)
    own = weights[targets, sites]
    steps = own / (1 / changes[targets, sites] + precisions[sites, each])  # Sherman and Morrison
    weights[targets] -= (precisions * steps).T
    variances[targets] += own * steps
    return weights, variances
