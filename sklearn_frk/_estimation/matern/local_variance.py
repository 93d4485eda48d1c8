"""The surface of local variance, learnt from the residuals of a stationary fit.

The local standard deviation is a product of factors, from a coarse lattice to a fine one. A node's
factor is the mean size of the residuals around it, over what the coarser lattices expect, shrunk
towards 1. Sizes are absolute values, since squares would let one outlier raise a whole region.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._basis.bisquare import Basis
from ..._basis.layout import LayoutRule, lay_knots
from ..._data.observations import Observations
from ..._data.sites import Contrasts
from ..._data.surface import VarianceSurface
from ..._utils.typing import Array, Sparse
from ..likelihood import Solution
from .residuals import Bins, residual_sums

_LAYOUT, _N_LATTICES, _B = LayoutRule(separation=3.0, widest_margin=2.0, is_mesh=False), 3, 1.8
_SITES_PER_NODE, _FEWEST_NODES, _MOST_NODES = 2, 60, 10_000
_SITES_PER_BLOCK = 8  # close neighbours share a residual's cause, so they are held out together
# How many sites' worth of evidence a factor of 1 counts for. Infinity leaves a lattice out.
_PRIOR_SITES = (np.inf, 300, 100, 30, 10, 4, 1.5, 0.5)
_POWERS = (1.0, 1.05, 1.1, 1.15)
# Shares of the mean size: the least that a flat region keeps, and the most that it may show.
_LEAST_SIZE, _FLAT = 0.02, 0.08
# What counts as evidence: a gain in log-likelihood for each site, and in its standard errors.
_LEAST_GAIN, _LEAST_SCORE = 0.002, 3.0
_LEAST_SCORE_IN_TIME = 2.0  # a network has few nodes, but each is known from many readings


class Learnt(NamedTuple):
    """A surface, and how it fared on the folds that it had not seen."""

    surface: VarianceSurface
    is_supported: bool
    allowance: float  # by which the variances that are fitted to it will be too small


def learn_surface(solution: Solution, scales_noise: bool) -> Learnt:
    """From one pass over the sites of a stationary solution."""
    observations = solution.observations
    n_sites, footprint = observations.n_places, observations.places
    count = int(np.clip(n_sites // _SITES_PER_NODE, _FEWEST_NODES, _MOST_NODES))
    knots = lay_knots(footprint, count, _N_LATTICES, _LAYOUT)
    basis = Basis(replace(knots, normalised=True), np.full(_N_LATTICES, _B))
    # Along survey lines, a block must be as long as the gaps that a map has to bridge.
    crowding = max(footprint.usual_distance / footprint.nearest, 1)
    block_bits = round(np.log2(max(n_sites / (_SITES_PER_BLOCK * crowding), 64)))
    bins = Bins(observations.geometry, knots.resolutions[-1], block_bits)

    weights, sizes = residual_sums(solution, bins)
    raised = sizes + (_LEAST_SIZE * sizes.sum() / weights.sum() + 1e-100) * weights
    smoother = _Smoother(weights, raised * weights.sum() / raised.sum())
    at_nodes = basis.matrix(bins.nodes.points).tocsc()
    lattices = [at_nodes[:, run] for run in knots.runs]
    factors = [smoother.refine(lattice) for lattice in lattices]
    power = smoother.best_power()
    coefficients = _as_variance(lattices, factors, power, weights.sum(axis=1))
    surface = VarianceSurface(
        basis, coefficients[:, -1].copy(), coefficients[:, :-1], block_bits, scales_noise
    )
    gains = smoother.gains()
    score = _LEAST_SCORE_IN_TIME if "time" in observations.geometry.further else _LEAST_SCORE
    error = np.linalg.norm(gains - gains.sum() * weights.sum(axis=1) / weights.sum())
    least = max(_LEAST_GAIN * weights.sum(), score * error)
    return Learnt(
        surface, bool(gains.sum() > least), smoother.optimism(power) * smoother.dilution(sizes)
    )


def with_surface(solution: Solution, surface: VarianceSurface) -> Observations:
    """The sites with a local variance, which spares ε if repeated rows speak against it."""
    observations, residual = solution.observations, solution.residual

    def misfit(contrasts: Contrasts) -> float:  # at the best σε²
        spread = max(np.vdot(residual, contrasts.products @ residual), 1e-300)
        return float(contrasts.count * np.log(spread) + contrasts.log_determinant)

    scaled = observations.scaled(surface)
    if misfit(scaled.totals.contrasts) > misfit(observations.totals.contrasts) + 10:
        return observations.scaled(replace(surface, scales_noise=False))
    return scaled


class _Factors(NamedTuple):
    """Of one lattice, in the columns of the smoother."""

    logs: Array
    known: Array  # how far each rests on the data, from 0 to 1


class _Smoother:
    """The log standard deviation at the finest nodes: without each fold in turn, then with all."""

    def __init__(self, weights: Array, sizes: Array) -> None:
        self._weights, self._sizes = weights, sizes
        self._logs = np.zeros((len(weights), weights.shape[1] + 1))

    def refine(self, lattice: Sparse) -> _Factors:
        """Add a lattice's factors, shrunk as the held-out folds prefer."""
        seen = lattice.T @ _without_each_fold(self._weights)
        excess = lattice.T @ (_without_each_fold(self._sizes) * np.exp(-self._logs)) - seen

        def logs(prior: float) -> Array:
            return np.asarray(np.log1p(excess / (prior + seen)))

        losses = np.array([self._loss(lattice @ logs(prior)).sum() for prior in _PRIOR_SITES])
        prior = _PRIOR_SITES[np.argmax(losses < losses.min() + 1)]  # of those that tie, the firmest
        self._logs += lattice @ logs(prior)
        return _Factors(logs(prior), seen / (prior + seen))

    def gains(self) -> Array:
        """Over a constant variance, at each node."""
        return np.asarray((self._loss(-self._logs) - self._loss(0.0)).sum(axis=1))

    def best_power(self) -> float:
        """Of the standard deviation. Each lattice blurs a little, which a power above 1 undoes."""

        def loss(power: float) -> float:  # at the best overall size
            logs = power * self._logs[:, :-1]
            spread = np.sum(self._sizes * np.exp(-logs)) + 1e-300
            return float(np.sum(self._weights * logs) + self._weights.sum() * np.log(spread))

        return min(_POWERS, key=loss)

    def optimism(self, power: float) -> float:
        """The mean size in a fold that the surface has not seen, over that if it has; squared."""
        parts = np.hsplit(np.exp(-power * self._logs), [-1])
        unseen, seen = (np.sum(self._sizes * part) for part in parts)
        return float(max(unseen / (seen + 1e-300), 1) ** 2)

    def dilution(self, sizes: Array) -> float:
        """How far flat regions, whose residuals lie below any variance, drag down the rest."""
        weights, sizes = self._weights.sum(axis=1), sizes.sum(axis=1)
        deviation = np.exp(self._logs[:, -1])
        sizes = sizes * (deviation > _FLAT)  # these came from the stationary fit, not from the data
        where_rough = sizes.sum() / (weights @ deviation)
        overall = sizes @ (1 / deviation) / weights.sum()
        return float(max(where_rough / (overall + 1e-300), 1))

    def _loss(self, change: Array | float) -> Array:
        """In each fold at each node. To second order, it is the normal log-likelihood's."""
        logs = (self._logs + change)[:, :-1]
        return np.asarray(2 * (self._weights * logs + self._sizes * np.exp(-logs)))


def _as_variance(
    lattices: list[Sparse], factors: list[_Factors], power: float, weights: Array
) -> Array:
    """The coefficients of a log variance whose mean over the sites is about 1.

    Where nothing is known, the variance must be the mean of those that it might be. That is more
    than the square of the mean size, so it is the known places that are lowered.
    """
    coefficients, total = [], 0.0
    for lattice, (logs, known) in zip(lattices, factors, strict=True):
        variance = np.exp(total + lattice @ (2 * power * logs))
        mean, share = (np.average(part, 0, weights) for part in (variance, lattice @ known))
        coefficients.append(2 * power * logs - np.log(mean) * known / np.maximum(share, 0.1))
        total = total + lattice @ coefficients[-1]
    return np.vstack(coefficients)


def _without_each_fold(sums: Array) -> Array:
    total = sums.sum(axis=1, keepdims=True)
    return np.hstack([np.maximum(total - sums, 0), total])
