"""Quick fits of δ + ε alone to at most 6,000 sites, before any knot is laid.

These pilot fits choose δ's smoothness and starting values, and whether δ is white or correlated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._data.observations import Observations
from ..._model.fine_scale.correlated_delta import MaternFineScale
from ..._model.fine_scale.delta import WhiteFineScale
from ..._model.fine_scale.matern_correlation import SMOOTHNESSES, Correlation, Height
from ..._model.model import ANISOTROPY, Model
from ..._observation.observation_models import Gaussian
from ..estimate import Objective, estimate
from ..nearest_kriging import long_tail
from ..settings import Settings
from .semivariogram import ShortLags
from .starts import domain_of, error_variances
from .warm_start import rejects_isotropy

_MOST_SITES = 6000
_MOST_AREAS = 600  # each costs as much as a hundred points
_MOST_STEPS, _LEAST_GAIN = 20, 1.0  # the choices below ask for gains of 2 and more
# In log-likelihood: in all, where a test at the 1% level asks for about 5, and for each site.
_ANISOTROPY_GAIN, _ANISOTROPY_GAIN_EACH = 10.0, 0.05
_SMOOTHNESS_GAIN, _USUAL_SMOOTHNESS = 2.0, 1.5
_HEIGHT_GAIN = 10.0  # in log-likelihood, for the best of several covariates
_HEIGHT_SITES, _HEIGHT_NEIGHBOURS = 2000, 8


class PilotFit(NamedTuple):
    """The best δ + ε of one smoothness."""

    model: Model
    value: float
    anisotropy_gain: float  # over an isotropic δ


class Pilot:
    """Cached fits of a model without terms. ``constrain`` may fix or move their parameters."""

    def __init__(
        self,
        observations: Observations,
        settings: Settings,
        lags: ShortLags,
        constrain: Callable[[Model], Model] = lambda model: model,
        height: Height | None = None,
    ) -> None:
        self.observations, self.settings, self.height = observations, settings, height
        self._lags, self._constrain = lags, constrain
        self._fits: dict[float, PilotFit] = {}

    def fit(self, smoothness: float) -> PilotFit:
        """Return the best fit with this smoothness, isotropic unless asked or rejected."""
        if smoothness not in self._fits:
            objective, model = self._objective, self.start(smoothness)
            objective.history.clear()
            isotropic = estimate(model.holding(ANISOTROPY), objective)
            model = model.at(isotropic.values("*"))
            value = objective(model).value
            if self.settings.anisotropy or rejects_isotropy(objective(model)):
                model = estimate(model, objective)
            best = objective(model).value
            self._fits[smoothness] = PilotFit(model, best, best - value)
        return self._fits[smoothness]

    def plausible_smoothnesses(self, tolerance: float) -> list[float]:
        """List the ν whose log-likelihood is within ``tolerance`` of the best, best first.

        The likelihood is taken to have one peak in ν. So the smoothest is not fitted if the second
        is already implausible.
        """
        rough, usual, smooth = SMOOTHNESSES
        if self.fit(usual).value < self.fit(rough).value - tolerance:
            return [rough]
        ranked = sorted((rough, usual, smooth), key=lambda nu: -self.fit(nu).value)
        return [nu for nu in ranked if self.fit(nu).value >= self.fit(ranked[0]).value - tolerance]

    def best(self) -> PilotFit:
        """Return the fit with ν = 1.5, unless another has a log-likelihood over 2 higher.

        A family prefers ν = 0.5 instead: counts seldom identify ν, and the roughest field keeps
        intervals wide enough.
        """
        usual = min(SMOOTHNESSES) if self.observations.family else _USUAL_SMOOTHNESS
        plausible = self.plausible_smoothnesses(_SMOOTHNESS_GAIN)
        return self.fit(usual if usual in plausible else plausible[0])

    def with_best_height(self, heights: list[Height]) -> "Pilot":
        """Add the best covariate as an axis of δ, if it raises the log-likelihood by over 10."""
        if not heights:
            return self
        roughest = min(SMOOTHNESSES)
        flat = self.fit(roughest)

        def with_height(height: Height) -> Pilot:
            start = partial(Model.at, values=flat.model.values("*"))
            other = Pilot(self.observations, self.settings, self._lags, start, height)
            other._objective, other._near_lags = self._objective, self._near_lags
            return other

        pilots = map(with_height, heights)
        best = max(pilots, key=lambda pilot: self._objective(pilot.start(roughest)).value)
        return best if best.fit(roughest).value > flat.value + _HEIGHT_GAIN else self

    def gain_over_white(self, fit: PilotFit) -> float:
        """Return a fit's gain in log-likelihood over independent residuals."""
        objective = self._objective.on(self._objective.observations)
        white = fit.model.without("delta.range", "delta.elongation*", ANISOTROPY)
        white = estimate(white.replace(fine_scale=WhiteFineScale()), objective)
        return fit.value - objective(white).value

    def allows_anisotropy(self) -> bool:
        """Whether the terms may be anisotropic.

        On survey lines, anisotropy must raise the pilot's log-likelihood by over 10; with learnt
        scales, also by 0.05 a site. Close readings along a line fix only the range along it, and
        any small misfit among them would choose the range across the lines.
        """
        if self.settings.anisotropy is not None:
            return self.settings.anisotropy
        footprint, least = self.observations.footprint, _ANISOTROPY_GAIN
        if not self.observations.geometry.space.has_one_unit:  # the axes' scales were learnt
            least = max(least, _ANISOTROPY_GAIN_EACH * self._objective.observations.totals.n_sites)
        elif footprint.usual_distance <= 1.5 * footprint.nearest:  # the sites fill an area
            return True
        return self.best().anisotropy_gain > least

    def start(self, smoothness: float) -> Model:
        """Return a starting model: σε² and the range match the semivariogram at short lags."""
        data, (near, noise, distance) = self.observations, self._near_lags
        (v_fine, v_noise), footprint = data.totals.usual_v, data.footprint
        fine = min(data.design.variance, 20 * near) + 1e-300
        share = np.clip((near - noise) / fine, 1e-3, 0.5)
        length = min(distance * 2 / share ** (1 / min(2 * smoothness, 2)), footprint.diameter)
        delta = replace(self._delta, smoothness=smoothness)
        parameters = error_variances(data, fine / v_fine, noise / v_noise, is_correlated=True)
        parameters += delta.shape_parameters(length, (footprint.nearest, 2 * footprint.diameter))
        model = Model(domain_of(data, self.settings), (), delta, Gaussian(), tuple(parameters))
        if self.settings.anisotropy is False:
            model = model.without(ANISOTROPY)
        return self._constrain(model.given(self.settings.held))

    @cached_property
    def _delta(self) -> MaternFineScale:
        geometry, points = self.observations.geometry, self.observations.sample.points
        axes = geometry.space.common_frame(geometry.places(points))
        elongations = np.zeros(len(geometry.further) + (self.height is not None))
        alike = Correlation(1.0, _USUAL_SMOOTHNESS, np.zeros(0), axes, elongations, self.height)
        return MaternFineScale.like(alike, np.inf)

    @cached_property
    def _objective(self) -> Objective:
        """The objective on runs of neighbouring sites, which are spread over the data."""
        has_areas = self.observations.patches.supports is not None
        sites = self.observations.runs(_MOST_AREAS if has_areas else _MOST_SITES)
        tol = _LEAST_GAIN / max(len(sites) / 100, 10)
        return Objective(self.observations.among(sites), tol, _MOST_STEPS)

    @cached_property
    def _near_lags(self) -> tuple[float, float, float]:
        """The semivariance of near pairs, the noise's part of it, and their mean distance."""
        lags, (_, v_noise) = self._lags, self.observations.totals.usual_v
        near = lags.semivariance(lags.local_beta) * v_noise
        noise = np.clip(lags.noise_variance(lags.local_beta) * v_noise, near / 100, 0.9 * near)
        distances, _, counts = lags.semivariogram(lags.local_beta)
        return near, noise, np.average(distances, weights=counts)


def possible_heights(data: Observations, settings: Settings) -> list[Height]:
    """List the covariates that could be an axis of δ: those with one value at each place."""
    design, columns = data.design, data.design.columns
    is_plain = settings.anisotropy is False or settings.knots is not None
    if (
        is_plain
        or data.family
        or data.is_censored
        or columns.quadrature
        or design.covariates is None
    ):
        return []
    sites, to_covariates = data.runs(_HEIGHT_SITES), design.to_covariates
    # Where the covariates leave y skewed, the likelihood would use an axis to set spikes apart.
    residuals = sites.table[:, design.rank :] - sites.table[:, design.rank :].mean()
    if long_tail(design.values(sites.table)) * np.mean(residuals**3) > residuals.std() ** 3:
        return []
    points, values = sites.points, sites.table[:, : design.rank] @ to_covariates
    ranks = range(2, 1 + min(1 + _HEIGHT_NEIGHBOURS, len(sites)))
    distances, near = KDTree(points).query(points, ranks)
    steps = np.mean(np.abs(values[:, None] - values[near]), axis=(0, 1))

    products = data.totals.contrasts.products[: design.rank, : design.rank]
    at_sites = np.sum(to_covariates * (products @ to_covariates), axis=0) / sites.weight.mean()
    _, first, place = np.unique(data.geometry.places(points), True, True, axis=0)
    in_time = np.mean((values - values[first[place.ravel()]]) ** 2, axis=0)
    is_fixed = at_sites / data.totals.n_sites + in_time < (steps / 10) ** 2
    widths = design.covariates.upper - design.covariates.lower
    varies = (widths > 0) & (steps > 1e-6 * widths)
    varies[-1] &= columns.learner is None
    varies[: len(columns.covariates)] &= ~np.isin(columns.covariates, list(dict(columns.effects)))
    # Fix the sign by the skewness, so that height and depth give the same order of the sites.
    signs = np.copysign(1, np.mean((values - values.mean(axis=0)) ** 3, axis=0))
    scales = signs * steps / distances.mean()
    return [Height(int(index), float(scales[index])) for index in np.flatnonzero(is_fixed & varies)]
