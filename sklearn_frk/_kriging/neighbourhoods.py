"""A fitted δ, and its kriging from the residuals at nearby sites."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.rows import CHUNK_ROWS, Rows
from .._data.sites import Sites
from .._data.supports import Nodes, Supports, joined, stacked
from .._data.surface import VarianceSurface
from .._linalg.matrices import renumbered
from .._model.fine_scale import kernels
from .._model.fine_scale.averages import Averages
from .._model.fine_scale.correlation import Correlation
from .._model.fine_scale.fine_scale import ErrorCovariance
from .._model.fine_scale.matern import KRIGING_NEIGHBOURS, MaternFineScale
from .._model.fine_scale.ordering import KRIGING_RADIUS_FACTOR
from .._model.fine_scale.search import Limit, NeighbourSearch
from .._utils.typing import Array, Sparse
from .._utils.workers import slices

_SPAN = 4  # widths of a site's cell
_RANGES = 4  # how far off in time a site is worth asking
_FADING_FROM, _FADING = 0.7, 0.1  # a share of the way to the neighbourhood's edge, and a strength


@dataclass(frozen=True)
class FineField:
    """What a fit leaves of δ, beside its variance."""

    correlation: Correlation
    radius: float  # no site informs δ from farther away in space
    n_neighbours: int
    spans: Array  # from beyond its span, a site gives way to one that stands for a wider cell
    is_stretched: bool  # whether the distances of the search follow H

    @property
    def farthest(self) -> float:
        """No site informs δ from farther away in all the coordinates together."""
        if not self.correlation.n_limited:
            return self.radius
        return max(2 * self.radius, _RANGES * self.correlation.range)

    @property
    def breadth(self) -> int:
        """How many times the usual number of neighbours it has."""
        return max(self.n_neighbours // KRIGING_NEIGHBOURS, 1)

    @classmethod
    def of(
        cls, delta: MaternFineScale, errors: ErrorCovariance, spans: Array | None
    ) -> "FineField":
        """Gather what kriging needs of a fitted δ."""
        assert errors.correlation is not None
        assert spans is not None
        is_stretched = delta.neighbours.is_stretched
        return cls(
            errors.correlation,
            KRIGING_RADIUS_FACTOR * delta.radius,
            delta.n_kriging,
            spans,
            is_stretched,
        )


def spans_of(sites: Sites, widths: Array) -> Array:
    """Favour the coarse levels, or beside a survey line every neighbour would be on it."""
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
    """Where some targets are."""

    site: Array  # which each one is, if it is observed
    is_observed: Array
    points: Array
    of_delta: Array  # the points with any height


class Members(NamedTuple):
    """Some sites and then some targets, numbered together."""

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

    def located(self, rows: Rows, points: Array, regressors: Array) -> Located:
        """Move the rows that are observed sites exactly onto them, in height too."""
        sites, keys = self.sites, self._design.columns.keys(rows)
        site = sites.keys.searchsorted(keys).clip(max=len(sites) - 1)
        is_observed = sites.keys[site] == keys
        points = np.where(is_observed[:, None], sites.points[site], points)
        if self.field.correlation.height is not None:
            regressors = regressors.copy()
            regressors[is_observed] = sites.table[site[is_observed], : self._design.rank]
        of_delta = self.field.correlation.points(self._design, points, regressors)
        return Located(site, is_observed, points, of_delta)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Give each point's neighbours and then the nearest other site, and their distances."""
        field = self.field
        count = min(field.n_neighbours, len(self.sites))
        points = field.correlation.for_search(points, field.is_stretched)
        limit = Limit(field.radius, field.correlation.n_limited)
        return self._search.nearest(points, count + 1, field.farthest, limit=limit)

    def neighbourhoods(self, points: Array) -> Neighbourhoods:
        """The nearest sites, which fade towards the radius and the first site that is left out."""
        found, distances = self.nearest(points)
        found, distances, cutoff = found[:, :-1], distances[:, :-1], distances[:, -1:]
        outwards = distances / (cutoff + 1e-300)
        is_in = (found >= 0) & (outwards < 1)
        fading = _FADING * np.square(
            np.maximum(outwards - _FADING_FROM, 0) / np.where(is_in, 1 - outwards, 1)
        )
        noise = np.where(is_in, self.packed[found, kernels.NOISE], np.inf)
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
        """Give the variance of δ that kriging leaves at some points."""
        near, supports = self.neighbourhoods(points), self.sites.supports
        as_points = supports and replace(supports, shapes=np.zeros(len(points), np.int64))
        members = self.members(points, as_points, near)
        return self.weights(points, self.usual_v_fine(near), near, members)[1]

    def members(
        self,
        points: Array,
        supports: Supports | None,
        near: Neighbourhoods,
        row_basis: Sparse | None = None,
    ) -> Members:
        """The sites that some targets involve, and then those targets."""
        used, chosen = renumbered(near.sites)
        sites, own = self.sites[used], len(used) + np.arange(len(points), dtype=np.int32)
        nodes = Nodes.of(
            np.vstack([sites.points, points]),
            joined(sites.supports, supports),
            stacked(sites.row_basis, row_basis),
        )
        return Members(used, nodes, np.column_stack([own, chosen]))

    def weights(
        self, points: Array, v_fine: Array, near: Neighbourhoods, members: Members
    ) -> tuple[Array, ...]:
        """The weights on the neighbours, the variance of δ that they leave, and the places."""
        correlation = self.field.correlation
        targets = correlation.pack(points, self._fine * v_fine)
        if members.nodes.averaging is not None:
            deviations = np.vstack([self.packed[members.sites], targets])[:, kernels.DEVIATION]
            delta = Averages.of(correlation, members.nodes)
            return *delta.kriging_weights(
                deviations, members.chosen, near.noise, near.fading
            ), targets
        results = np.zeros(near.sites.shape), np.empty(len(points))
        kernels.fill_kriging_weights(
            self.packed, targets, near.sites, near.noise, near.fading, correlation.degree, *results
        )
        return *results, targets
