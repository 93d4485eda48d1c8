"""Variances and tails that the likelihood does not estimate, from the residuals of a fit.

The local standard deviation is a product of factors, from a coarse lattice to a fine one. A node's
factor is the mean absolute residual around it, over what the coarser lattices expect, shrunk
towards 1. Squared residuals would let one outlier raise a whole region.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import beta

from ..._basis.bisquare import Basis, Resolution
from ..._basis.knot_layout import LayoutRule, lay_knots
from ..._data.observations import Observations
from ..._data.sites import Contrasts
from ..._data.surface import N_FOLDS, Layers, VarianceSurface, folds_of
from ..._geometry import Geometry
from ..._likelihood.likelihood import GaussianSolved
from ..._linalg.products import quadratic_forms
from ..._model.fine_scale.delta import WhiteFineScale, Whitened
from ..._model.model import VARIANCES, Model
from ..._observation.observation_models import Gaussian
from ..._solver.solution import Solution
from ..._utils.typing import Array, Sparse
from ..estimate import Objective
from ..settings import Settings

_LAYOUT = LayoutRule(separation=3.0, widest_margin=2.0, is_mesh=False)
_N_LATTICES = 3
_B = 1.8
_SITES_PER_NODE = 2
_FEWEST_NODES = 60
_MOST_NODES = 10_000
_MOST_NODES_IN_LAYERS = 2_000
_N_LAYERS = 12
_SITES_PER_BLOCK = 8  # close neighbours share a residual's cause, so they are held out together
# How many sites' worth of evidence a factor of 1 counts for. Infinity leaves a lattice out.
_PRIOR_SITES = (np.inf, 300, 100, 30, 10, 4, 1.5, 0.5)
_POWERS = (1.0, 1.05, 1.1, 1.15)
_FEWEST_SITES = 200  # fewer hardly ever give the evidence that "auto" asks for
_LEAST_SIZE = 0.02  # the share of the mean size that a flat region keeps
# The least held-out gain in log-likelihood that "auto" accepts: per site, and in standard errors.
_LEAST_GAIN = 0.002
_LEAST_SCORE = 3.0
_LEAST_SCORE_IN_TIME = 1.5  # a network has few nodes, but each is known from many readings
_LEAST_ALLOWANCE = 1.005  # a smaller one is not worth a pass
_EVEN_NOISE_DEVIANCE = 10
_DEGREES = (3, 100)  # the fewest and the most of Student's t
_TAIL_SCORE = 4.0  # standard errors
# For normal residuals, mean |r| / rms r is √(2/π), with a standard error of 0.21 / √n.
_NORMAL_SIZE_RATIO = np.sqrt(2 / np.pi)
_SIZE_RATIO_STD = 0.21


def with_local_variance(
    model: Model, sample: Objective, objective: Objective, settings: Settings
) -> Model:
    """Return the model with a local variance, if that is asked for or cross-validates well.

    With one, only the variances stay free. If none is tried, the model is returned unfitted.
    """
    is_small = objective.observations.totals.n_sites < _FEWEST_SITES
    if settings.local_variance is False or (is_small and not settings.local_variance):
        return model
    model = sample.maximise(model)
    scales_noise = settings.noise_variance is None
    if sample is objective:
        solved = _solved(model, objective)
    else:  # a sample has too few sites to show a surface
        objective.take_over(sample)
        solved = _solved(model.holding("*"), objective)
    surface, is_supported = learn_surface(solved, scales_noise)
    if not (is_supported or settings.local_variance):
        return model
    if scales_noise and _has_even_noise(solved.solution, surface):
        surface = replace(surface, scales_noise=False)
    # Fix the correlations: under the surface, flat regions would weigh as much as rough ones.
    shapes = [parameter.name for parameter in model.free() if not parameter.matches(VARIANCES)]
    return model.replace(local_variance=surface).holding(*shapes)


def learn_surface(solved: GaussianSolved, scales_noise: bool) -> tuple[VarianceSurface, bool]:
    """Return the surface, and whether its held-out gain in log-likelihood is significant."""
    observations = solved.solution.observations
    n_sites = observations.n_places
    footprint = observations.spatial_footprint
    layers = _layers(observations)
    most = _MOST_NODES if layers is None else _MOST_NODES_IN_LAYERS
    count = int(np.clip(n_sites // _SITES_PER_NODE, _FEWEST_NODES, most))
    knots = lay_knots(footprint, count, _N_LATTICES, _LAYOUT)
    basis = Basis(replace(knots, normalised=True), np.full(_N_LATTICES, _B))
    # Along survey lines, a block must be as long as the gaps that a map has to bridge.
    crowding = max(footprint.usual_distance / footprint.nearest, 1)
    block_bits = round(np.log2(max(n_sites / (_SITES_PER_BLOCK * crowding), 64)))
    bins = Bins(observations.geometry, knots.resolutions[-1], block_bits, layers)

    sums = residual_sums(solved, bins)
    is_occupied = sums[0].any(axis=1)
    weights, sizes, _ = sums[:, is_occupied]
    centres = bins.centres[is_occupied]
    raised = sizes + (_LEAST_SIZE * sizes.sum() / weights.sum() + 1e-100) * weights
    smoother = _Smoother(weights, raised * weights.sum() / raised.sum())
    at_nodes = basis.matrix(centres).tocsc()
    lattices = [at_nodes[:, run] for run in knots.runs]
    if layers is not None:
        lattices.insert(0, layers.matrix(centres))
    factors = [smoother.refine(lattice) for lattice in lattices]
    power = smoother.sharpen()
    factors = [_Factors(power * logs, known) for logs, known in factors]
    coefficients = _as_variance(lattices, factors, weights.sum(axis=1))
    allowance = smoother.optimism()
    overall = coefficients[:, -1].copy()
    held_out = coefficients[:, :-1]
    surface = VarianceSurface(basis, overall, held_out, block_bits, scales_noise, allowance, layers)
    gains = smoother.gains()
    score = _LEAST_SCORE_IN_TIME if "time" in observations.geometry.further else _LEAST_SCORE
    error = np.linalg.norm(gains - gains.sum() * weights.sum(axis=1) / weights.sum())
    least = max(_LEAST_GAIN * weights.sum(), score * error)
    return surface, bool(gains.sum() > least)


def _layers(data: Observations) -> Layers | None:
    """Knots at quantiles of the height on the sphere, or of the last axis of a volume."""
    geometry = data.geometry
    points = data.sample.points
    n_spatial = geometry.places(points[:1]).shape[1]
    if "z" in geometry.further:
        axis = n_spatial
    elif geometry.space.dimension == 3:
        axis = n_spatial - 1
    else:
        return None
    levels = np.linspace(0, 1, _N_LAYERS)
    knots = np.unique(np.quantile(points[:, axis], levels, method="nearest"))
    return Layers(axis, knots) if len(knots) > 1 else None


class ResidualMoments(NamedTuple):
    """Moments of the standardised residuals, with each site weighted by its local scale."""

    n_sites: float
    size_ratio: float  # their mean size, over their root mean square
    shortfall: float  # their mean square, over that when all sites count alike


def residual_moments(model: Model, objective: Objective) -> ResidualMoments:
    """Return the weighted count and two moment ratios of the standardised residuals."""
    bins = None
    scale = np.ones(1)
    surface = model.local_variance
    if surface is not None:
        nodes = surface.basis.knots.resolutions[-1]
        bins = Bins(objective.observations.geometry, nodes, surface.block_bits, surface.layers)
        scale = np.sqrt(surface(bins.centres))
    sums = residual_sums(_solved(model, objective), bins).sum(axis=2) + 1e-300
    count, size, square = sums @ scale
    n_sites, _, overall = sums.sum(axis=1)
    shortfall = square / overall * n_sites / count
    return ResidualMoments(count, size / np.sqrt(square * count), shortfall)


def _solved(model: Model, objective: Objective) -> GaussianSolved:
    solved = objective(model).evaluation.solved
    assert isinstance(solved, GaussianSolved)
    return solved


def _has_even_noise(solution: Solution, surface: VarianceSurface) -> bool:
    """Whether scaling ε by the surface raises the within-site deviance by over 10."""
    observations = solution.observations
    residual = solution.residual
    if not observations.totals.contrasts.count:
        return False

    def misfit(contrasts: Contrasts) -> float:  # at the best σε²
        spread = max(np.vdot(residual, contrasts.products @ residual), 1e-300)
        return float(contrasts.count * np.log(spread) + contrasts.log_determinant)

    scaled = observations.scaled(surface)
    return (
        misfit(scaled.totals.contrasts)
        > misfit(observations.totals.contrasts) + _EVEN_NOISE_DEVIANCE
    )


class _Factors(NamedTuple):
    """One lattice's log factors: a column for each held-out fold, and a last for all the data."""

    logs: Array
    known: Array  # how far each rests on the data, from 0 to 1


class _Smoother:
    """The log standard deviation at the finest nodes: without each fold in turn, then with all."""

    def __init__(self, weights: Array, sizes: Array) -> None:
        self._weights = weights
        self._sizes = sizes
        self._logs = np.zeros((len(weights), weights.shape[1] + 1))

    def refine(self, lattice: Sparse) -> _Factors:
        """Add a lattice's factors, with the shrinkage that minimises the held-out loss."""
        seen = lattice.T @ _without_each_fold(self._weights)
        excess = lattice.T @ (_without_each_fold(self._sizes) * np.exp(-self._logs)) - seen

        def logs(prior: float) -> Array:
            return np.asarray(np.log1p(excess / (prior + seen)))

        losses = np.array([self._loss(lattice @ logs(prior)).sum() for prior in _PRIOR_SITES])
        prior = _PRIOR_SITES[np.argmax(losses < losses.min() + 1)]  # ties: the most shrinkage
        self._logs += lattice @ logs(prior)
        return _Factors(logs(prior), seen / (prior + seen))

    def sharpen(self) -> float:
        """Raise the standard deviation to the power of least held-out loss. Return that power."""

        def loss(power: float) -> float:  # at the best overall size
            logs = power * self._logs[:, :-1]
            size = np.sum(self._sizes * np.exp(-logs)) + 1e-300
            return float(np.sum(self._weights * logs) + self._weights.sum() * np.log(size))

        power = min(_POWERS, key=loss)
        self._logs *= power
        return power

    def gains(self) -> Array:
        """Return the held-out gain in log-likelihood over a constant variance, at each node."""
        return np.asarray((self._loss(-self._logs) - self._loss(0.0)).sum(axis=1))

    def optimism(self) -> float:
        """Return (mean held-out |residual| / mean in-sample |residual|)², but at least 1."""
        inverse_std = np.exp(-self._logs)
        unseen = np.sum(self._sizes * inverse_std[:, :-1])
        seen = np.sum(self._sizes * inverse_std[:, -1:])
        return float(max(unseen / (seen + 1e-300), 1) ** 2)

    def _loss(self, change: Array | float) -> Array:
        """The loss 2 (w log σ + Σ|r| / σ) by node and fold: a robust negative log-likelihood."""
        logs = (self._logs + change)[:, :-1]
        return np.asarray(2 * (self._weights * logs + self._sizes * np.exp(-logs)))


def _as_variance(lattices: list[Sparse], factors: list[_Factors], weights: Array) -> Array:
    """Return the coefficients of a log variance whose mean over the sites is about 1.

    Far from the data the variance must be the mean of the local variances, which exceeds the square
    of the mean local scale. So the normalisation lowers only the nodes that have data.
    """
    coefficients = []
    total = 0.0
    for lattice, (logs, known) in zip(lattices, factors, strict=True):
        variance = np.exp(total + lattice @ (2 * logs))
        mean = np.average(variance, axis=0, weights=weights)
        share = np.average(lattice @ known, axis=0, weights=weights)
        coefficients.append(2 * logs - np.log(mean) * known / np.maximum(share, 0.1))
        total = total + lattice @ coefficients[-1]
    return np.vstack(coefficients)


def _without_each_fold(sums: Array) -> Array:
    """Each node's sum over all folds but one, for each fold, and then its sum over them all."""
    total = sums.sum(axis=1, keepdims=True)
    return np.hstack([np.maximum(total - sums, 0), total])


class Bins(NamedTuple):
    """Groups of sites, by nearest node, by any layer, and by the fold of their block."""

    geometry: Geometry
    nodes: Resolution
    block_bits: int
    layers: Layers | None

    @property
    def centres(self) -> Array:
        """A point for each node, or for each pair of a node and a height."""
        nodes = self.nodes.points
        if self.layers is None:
            return nodes
        horizontal = nodes[:, : self.layers.axis].repeat(len(self._heights), axis=0)
        return np.column_stack([horizontal, np.tile(self._heights, len(nodes))])

    def numbers(self, points: Array) -> Array:
        """The position among the ``centres`` of each point's bin."""
        _, node = self.nodes.tree.query(self.geometry.places(points))
        if self.layers is None:
            return np.asarray(node)
        heights = self._heights
        borders = (heights[1:] + heights[:-1]) / 2
        return np.asarray(node * len(heights) + borders.searchsorted(points[:, self.layers.axis]))

    @property
    def _heights(self) -> Array:
        """The layers' knots, and the heights midway between them."""
        assert self.layers is not None
        knots = self.layers.knots
        return np.sort(np.append(knots, (knots[1:] + knots[:-1]) / 2))


class _Fit(NamedTuple):
    """The parts of a solution that a worker needs for residuals and leverages."""

    on_z: Array  # gives the directions of β's uncertainty, and then the residuals
    on_s: Array
    n_fields: int
    inverse: Sparse
    usual_distance: float


def residual_sums(solved: GaussianSolved, bins: Bins | None) -> Array:
    """Sum the sites' weights, absolute residuals and their squares, in shape (3, nodes, folds)."""
    solution = solved.solution
    footprint = solution.observations.footprint
    distance = max(footprint.usual_distance, footprint.nearest)
    on_s = solution.smoothed @ solution.left
    fit = _Fit(solution.left, on_s, solution.beta.shape[1], solution.linked_inverse(), distance)
    solution.factor.forget_inverse()
    function = partial(_sums, fit, bins)
    sums: Array = solved.accumulator.reduce_whitened(solved.errors, function, operator.add)
    return sums


def _sums(fit: _Fit, bins: Bins | None, rows: Whitened) -> Array:
    """Return one chunk's sums of w, w|r| and wr², in shape (3, nodes, folds)."""
    of_beta, residuals = np.hsplit(rows.Z @ fit.on_z - rows.S @ fit.on_s, [-fit.n_fields])
    leverage = quadratic_forms(rows.S, fit.inverse)
    kept = np.maximum(1 - leverage - np.sum(of_beta**2, axis=1) / fit.n_fields, 1e-9)
    sizes = np.abs(residuals) / np.sqrt(kept)[:, None]
    # Downweight residuals at lags beyond the usual distance from a map's nodes to the data.
    weight = np.maximum(rows.lags / fit.usual_distance, 1) ** -3
    weight[kept < 1e-6] = 1e-9  # the fit passes through such a site, whatever it reads

    cell = np.zeros(len(kept), np.int64)
    size = N_FOLDS
    if bins is not None:
        node = bins.numbers(rows.sites.points)
        cell = node * N_FOLDS + folds_of(bins.geometry, rows.sites.points, bins.block_bits)
        size *= len(bins.centres)
    sums = [np.bincount(cell, weight * np.mean(sizes**power, axis=1), size) for power in range(3)]
    return np.reshape(sums, (3, -1, N_FOLDS))


def with_tails(model: Model, settings: Settings, moments: ResidualMoments | None) -> Model:
    """Use Student's t errors if mean |r| / rms r is four standard errors below √(2/π)."""
    if moments is None or settings.robust is False or not isinstance(model.observation, Gaussian):
        return model
    count, ratio, _ = moments
    if ratio > _NORMAL_SIZE_RATIO - _TAIL_SCORE * _SIZE_RATIO_STD / np.sqrt(count):
        return model
    degrees = np.geomspace(*_DEGREES)
    ratios = 2 * np.sqrt(degrees - 2) / (degrees - 1) / beta(degrees / 2, 0.5)
    return model.replace(observation=Gaussian(float(np.interp(ratio, ratios, degrees))))


def inflate_variances(
    model: Model, data: Observations, settings: Settings, moments: ResidualMoments | None
) -> Model:
    """Multiply the estimated variances by 1 + 2k / n, for k parameters and n readings.

    That is the ratio of new readings' squared errors to those of the fitted ones. A local variance
    adds a factor of its own.
    """
    if settings.local_variance is False:
        return model
    estimates = model.values("*").keys() - settings.held.keys()
    count = len(estimates)
    if isinstance(model.fine_scale, WhiteFineScale) and settings.noise_variance is None:
        count -= 1  # a white δ and ε count as one, since it is their sum that new readings vary by
    factor = 1 + 2 * count / (data.totals.n_rows * data.n_fields)
    spreads = np.ptp(data.sample.table[:, data.design.rank :], axis=0)
    factor /= np.mean(spreads >= 1e-6 * spreads.max())  # constant fields drag the estimates down
    of_noise = factor
    surface = model.local_variance
    if surface is not None and moments is not None:
        # Flat regions, whose residuals lie below any variance, drag the estimates down.
        factor *= surface.allowance * max(moments.shortfall, 1)
        if surface.scales_noise:
            of_noise = factor
    if factor < _LEAST_ALLOWANCE:
        return model
    raised = estimates & model.values(VARIANCES).keys()
    values = {name: model[name] * (of_noise if "noise" in name else factor) for name in raised}
    return model.given(values)
