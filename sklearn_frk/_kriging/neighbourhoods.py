"""A fitted δ, and its kriging from the residuals at nearby sites."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.rows import CHUNK_ROWS
from .._data.sites import Sites
from .._data.supports import Nodes, Supports, joined
from .._data.surface import VarianceSurface
from .._model.fine_scale import kernels
from .._model.fine_scale.averages import Averages
from .._model.fine_scale.correlated import CorrelatedSummariser
from .._model.fine_scale.correlation import Correlation
from .._model.fine_scale.fine_scale import Nugget, Summariser
from .._model.fine_scale.matern import KRIGING_NEIGHBOURS, MaternFineScale
from .._model.fine_scale.search import Limit, NeighbourSearch
from .._utils.typing import Array
from .._utils.workers import slices

WIDER = 1.5  # prediction looks so much farther than the fit, since it factors M only once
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
    def of(cls, delta: MaternFineScale, nugget: Nugget, spans: Array | None) -> "FineField":
        """Gather what kriging needs of a fitted δ."""
        assert nugget.correlation is not None
        assert spans is not None
        is_stretched = delta.neighbours.is_stretched
        return cls(nugget.correlation, WIDER * delta.radius, delta.n_kriging, spans, is_stretched)


def spans_of(summariser: Summariser | None) -> Array | None:
    """Favour the coarse levels, or beside a survey line every neighbour would be on it."""
    if not isinstance(summariser, CorrelatedSummariser):
        return None
    ordering, supports = summariser.ordered.ordering, summariser.ordered.sites.supports
    widths = ordering.finest * 2.0**ordering.levels
    if supports is not None:  # an area and a point say different things, however close
        widths = np.maximum(widths, supports.radii.clip(supports.quadrature.spacing))
    return np.asarray(_SPAN * widths, dtype=np.float32)


class Neighbourhoods(NamedTuple):
    """A row of sites for each target. Those of infinite ``noise`` are padding."""

    sites: Array
    distances: Array
    noise: Array  # the variance of ε in each site's mean
    fading: Array  # 0 for the near sites, and rising without bound at the edge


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
    ) -> None:
        self.field, self.sites, self._fine = field, sites, fine
        scaled = (sites[run].scaled(surface) for run in slices(len(sites), CHUNK_ROWS))
        variances = np.hstack([[fine * part.v_fine, noise / part.weight] for part in scaled])
        points = field.correlation.points(design, sites.points, sites.table)
        self.places = field.correlation.places(points, *variances)
        points = field.correlation.for_search(points, field.is_stretched)
        self._search = NeighbourSearch(points, spans=field.spans.astype(float) * field.breadth**0.5)
        self._log_v = np.log(sites.v_fine)
        self._usual_log_v, self._is_even = self._log_v.mean(), not np.ptp(self._log_v)

    def neighbourhoods(self, points: Array) -> Neighbourhoods:
        """The nearest sites, which fade towards the radius and the first site that is left out."""
        field = self.field
        count = min(field.n_neighbours, len(self.sites))
        points = field.correlation.for_search(points, field.is_stretched)
        limit = Limit(field.radius, field.correlation.n_limited)
        found, distances = self._search.nearest(points, count + 1, field.farthest, limit=limit)
        found, distances, cutoff = found[:, :-1], distances[:, :-1], distances[:, -1:]
        outwards = distances / (cutoff + 1e-300)
        is_in = (found >= 0) & (outwards < 1)
        fading = _FADING * np.square(
            np.maximum(outwards - _FADING_FROM, 0) / np.where(is_in, 1 - outwards, 1)
        )
        noise = np.where(is_in, self.places[found, kernels.NOISE], np.inf)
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

    def members(self, points: Array, supports: Supports | None, near: Neighbourhoods) -> Members:
        """The sites that some targets involve, and then those targets."""
        used, chosen = np.unique(near.sites, return_inverse=True)
        sites, own = self.sites[used], len(used) + np.arange(len(points))
        nodes = Nodes.of(np.vstack([sites.points, points]), joined(sites.supports, supports))
        return Members(used, nodes, np.column_stack([own, chosen.reshape(near.sites.shape)]))

    def weights(
        self, points: Array, v_fine: Array, near: Neighbourhoods, members: Members
    ) -> tuple[Array, ...]:
        """The weights on the neighbours, the variance of δ that they leave, and the places."""
        correlation = self.field.correlation
        targets = correlation.places(points, self._fine * v_fine)
        if members.nodes.averaging is not None:
            deviations = np.vstack([self.places[members.sites], targets])[:, kernels.DEVIATION]
            delta = Averages.of(correlation, members.nodes)
            return *delta.kriging_weights(
                deviations, members.chosen, near.noise, near.fading
            ), targets
        results = np.zeros(near.sites.shape), np.empty(len(points))
        kernels.fill_kriging_weights(
            self.places, targets, near.sites, near.noise, near.fading, correlation.degree, *results
        )
        return *results, targets
