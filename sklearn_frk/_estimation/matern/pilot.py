"""A quick fit of δ + ε alone to near neighbours, before any knot is laid.

It tells how smooth the field is, where δ should start, and whether a white δ would lose much.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._fine_scale.correlation import SMOOTHNESSES, Correlation
from ..._fine_scale.ordering import Ordering
from ..._statistics.correlated import Chunk, conditionals
from ..._statistics.sufficient import Nugget
from ..._utils.typing import Array
from ..outcome import Settings
from ..semivariogram import ShortLags
from .newton import ascend, gains_significantly
from .nugget import N_NEIGHBOURS, NOISE, CorrelatedParameters
from .penalties import LogParameters

_MOST_TERMS, _FEWEST_TERMS = 3000, 300
_MOST_AREAL_TERMS = 600  # each costs as much as a hundred of points
_MOST_STEPS = 20
# In log-likelihood: in all, where a test at the 1% level asks for about 5, and for each term.
_ANISOTROPY_GAIN, _ANISOTROPY_GAIN_EACH = 10.0, 0.05


class PilotFit(NamedTuple):
    """The best δ + ε of one smoothness."""

    value: float
    gain: float  # over independent residuals
    anisotropy_gain: float  # over an isotropic δ
    nugget: Nugget


class Terms(NamedTuple):
    """Some conditionals, and the sites that they involve."""

    chunk: Chunk
    sites: Sites


class Pilot:
    """The conditionals of some sites of the patches, as a composite likelihood."""

    def __init__(self, observations: Observations, settings: Settings, lags: ShortLags) -> None:
        self.observations, self.settings, self._lags = observations, settings, lags
        self._fits: dict[tuple[float, bool], PilotFit] = {}

    def less(self, explained: Callable[[Sites], Array]) -> "Pilot":
        """The same terms, with a function of the sites taken from y."""

        def reduced(terms: Terms) -> Terms:
            table, fields = terms.sites.table.copy(), explained(terms.sites)
            table[:, -fields.shape[1] :] -= fields
            return terms._replace(sites=replace(terms.sites, table=table))

        pilot = Pilot(self.observations, self.settings, self._lags)
        pilot._terms = list(map(reduced, self._terms))
        return pilot

    def without_false_anisotropy(self) -> "Pilot":
        """Isotropic throughout on lines, or in learnt scales, unless anisotropy gains much.

        Close readings along a line fix the range along it only. The likelihood would let any small
        misfit among them choose the range across the lines.
        """
        is_in_doubt = len(self._terms) > 1 or not self.observations.geometry.space.has_one_unit
        if self.settings.anisotropy is not None or not is_in_doubt:
            return self
        smoothness, n_terms = (
            max(self.plausible_smoothnesses(1e-3)),
            len(self._terms[-1].chunk.neighbours),
        )
        least = max(_ANISOTROPY_GAIN, _ANISOTROPY_GAIN_EACH * n_terms)
        if self.fit(smoothness, at_map_scale=True).anisotropy_gain > least:
            return self
        pilot = Pilot(self.observations, replace(self.settings, anisotropy=False), self._lags)
        pilot._terms = self._terms
        return pilot

    def plausible_smoothnesses(self, tolerance: float) -> list[float]:
        """Those that come so near the best likelihood, at the distances that a map spans.

        Along survey lines most neighbours are far closer, and say little of what lies between them.
        """
        values = {nu: self.fit(nu, at_map_scale=True).value for nu in SMOOTHNESSES}
        return [nu for nu in values if values[nu] >= max(values.values()) - tolerance]

    def fit(self, smoothness: float, at_map_scale: bool = False) -> PilotFit:
        """Maximise over the other parameters."""
        at_map_scale = at_map_scale and len(self._terms) > 1
        if (smoothness, at_map_scale) not in self._fits:
            self._fits[smoothness, at_map_scale] = self._fit(smoothness, self._terms[at_map_scale])
        return self._fits[smoothness, at_map_scale]

    @cached_property
    def _terms(self) -> list[Terms]:
        """From all sites; and if most lie close together, from those that do not."""
        patches, footprint = self.observations.patches, self.observations.footprint
        # Sites that fill an area are as far from each other as from the map, and have no gaps.
        gap = footprint.usual_distance * (footprint.usual_distance > 1.5 * footprint.nearest)
        neighbours = Ordering.of(patches.points, N_NEIGHBOURS, np.inf).neighbours
        nearest = np.linalg.norm(patches.points[neighbours[:, 1]] - patches.points, axis=1)
        is_far = nearest >= min(gap, np.sort(nearest)[-_FEWEST_TERMS:][0] * (1 - 1e-9))
        terms, most = [], _MOST_TERMS if patches.supports is None else _MOST_AREAL_TERMS
        for rows in [neighbours, neighbours[is_far]][: 1 + (is_far.mean() < 0.5)]:
            chunk = Chunk.of(slice(None), rows[:: 1 + len(rows) // most])
            terms.append(Terms(chunk, patches[chunk.members]))
        return terms

    def _fit(self, smoothness: float, terms: Terms) -> PilotFit:
        observations, settings = self.observations, self.settings
        start = self._start(smoothness)
        parameters = CorrelatedParameters(
            observations, settings, start, observations.footprint.diameter
        )
        space = LogParameters(parameters.table, observations.design.variance)
        evaluate = partial(_Point, observations, terms, parameters, space)

        def ascended(point: _Point, free: Array) -> _Point:
            steps = ascend(evaluate, point, space.bounds, space.max_steps * free, 0.3)
            return deque(chain([point], islice(steps, _MOST_STEPS)), maxlen=1)[0]

        free = np.ones(len(space.start), dtype=bool)
        free[NOISE] = parameters.frees_noise
        isotropic = free & ~space.is_anisotropy
        point = alike = ascended(evaluate(space.start), isotropic)
        if space.is_anisotropy.any() and (
            settings.anisotropy or gains_significantly(point, isotropic, free)
        ):
            point = ascended(point, free)
        return PilotFit(point.value, point.gain, point.value - alike.value, point.nugget)

    @cached_property
    def _near_lags(self) -> tuple[float, float, float]:
        """Their semivariance, the noise's part of it, and their mean distance."""
        lags, (_, v_noise) = self._lags, self.observations.totals.usual_v
        near = lags.semivariance(lags.local_beta) * v_noise
        noise = np.clip(lags.noise_variance(lags.local_beta) * v_noise, near / 100, 0.9 * near)
        distances, _, counts = lags.semivariogram(lags.local_beta)
        return near, noise, np.average(distances, weights=counts)

    def _start(self, smoothness: float) -> Nugget:
        """The noise from the semivariogram's origin, and a range that meets its near lags."""
        observations, (near, noise, distance) = self.observations, self._near_lags
        (v_fine, v_noise), variance = observations.totals.usual_v, observations.design.variance
        fine = min(variance, 20 * near) + 1e-300
        share = np.clip((near - noise) / fine, 1e-3, 0.5)
        length = distance * 2 / share ** (1 / min(2 * smoothness, 2))
        geometry = observations.geometry
        axes = geometry.space.common_frame(geometry.places(observations.sample.points))
        elongations = np.zeros(len(geometry.further))
        correlation = Correlation(float(length), smoothness, np.zeros(0), axes, elongations)
        return Nugget(fine / v_fine, noise / v_noise, correlation)


class _Point:
    """The pilot's objective at one vector of parameters, with β profiled out."""

    def __init__(
        self,
        observations: Observations,
        terms: Terms,
        nuggets: CorrelatedParameters,
        space: LogParameters,
        parameters: Array,
    ) -> None:
        self.parameters, self.nugget, self._terms = parameters, nuggets.at(parameters), terms
        self._penalty, self._jacobian = space.penalty(parameters), nuggets.jacobian(parameters)
        design, contrasts = observations.design, observations.totals.contrasts
        p, n_fields = design.least_squares.shape
        self._A, _ = conditionals(self.nugget, terms.sites, terms.chunk.neighbours)
        self._whitened = whitened = terms.chunk.matrix(self._A) @ terms.sites.table
        noise = self.nugget.noise or 1.0  # without noise, the full fit refuses repeated rows
        share = len(self._A) / observations.totals.n_sites  # of the repeated rows too
        self._within = share * contrasts.products / noise
        self._count = share * contrasts.count * n_fields
        products = whitened.T @ whitened + self._within
        # A ridge holds β near least squares along what neighbours say little about.
        ridge = np.eye(p) / design.variance
        beta = np.linalg.solve(products[:p, :p] + ridge, products[:p, p:])
        self._residual = np.concatenate([-beta, np.eye(n_fields)])
        misfit = np.vdot(self._residual, products @ self._residual) + np.vdot(beta, ridge @ beta)
        log_density = n_fields * np.log(self._A[:, 0]).sum() - self._count * np.log(noise) / 2
        self.value = float(log_density - misfit / 2 + self._penalty[0])

    @property
    def gain(self) -> float:
        """Over the same residuals as independent, with their best variance."""
        chunk, sites = self._terms
        own, errors = chunk.neighbours[:, 0], sites.table @ self._residual
        variance = self.nugget.fine * sites.v_fine[own] + self.nugget.noise / sites.weight[own]
        alone = np.log(np.mean(errors[own] ** 2 / variance[:, None]) + 1e-300) + 1
        given = np.mean((self._whitened @ self._residual) ** 2)
        saved = alone - given + np.mean(np.log(variance * self._A[:, 0] ** 2))
        return float(saved * errors[own].size / 2)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the information of each conditional's mean and variance."""
        chunk, sites = self._terms
        errors = sites.table @ self._residual
        _, slopes = conditionals(self.nugget, sites, chunk.neighbours, with_slopes=True)
        whitened, n_fields = (self._whitened @ self._residual).ravel(), errors.shape[1]
        stacked = Chunk(chunk.run, chunk.members, np.tile(chunk.neighbours, (len(slopes), 1)))
        changes = (stacked.matrix(slopes) @ errors).reshape(len(slopes), -1)
        of_scale = (slopes[:, :, 0] / self._A[:, 0]).repeat(n_fields, axis=1)
        of_mean = changes - of_scale * whitened
        gradient = of_scale.sum(axis=1) - changes @ whitened
        information = 2 * of_scale @ of_scale.T + of_mean @ of_mean.T
        gradient[NOISE] += (
            np.vdot(self._residual, self._within @ self._residual) - self._count
        ) / 2
        information[NOISE, NOISE] += self._count / 2
        return (
            gradient @ self._jacobian + self._penalty[1],
            self._jacobian @ information @ self._jacobian + np.diag(self._penalty[2]),
        )
