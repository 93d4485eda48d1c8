"""Quick fits of δ + ε alone to at most 3,000 sites, before any knot is laid.

These pilot fits choose δ's smoothness and starting values, and whether δ is white or correlated.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._data.observations import Observations
from ..._model.fine_scale.correlated_delta import MaternFineScale, Structure
from ..._model.fine_scale.delta import WhiteFineScale
from ..._model.fine_scale.matern_correlation import SMOOTHNESSES, Correlation, Height
from ..._model.model import ANISOTROPY, Model
from ..._observation.observation_models import Gaussian
from ..._utils.typing import Array
from ..estimate import Objective
from ..settings import Settings
from .semivariogram import ShortLags
from .starts import domain_of, error_variances

_MOST_SITES = 3000
_MOST_AREAS = 600  # each costs as much as a hundred points
_MOST_STEPS = 20
# All gains are in log-likelihood.
_LEAST_GAIN = 1.0  # at which a fit stops, since the choices below ask for 2 and more
_ANISOTROPY_GAIN = 10.0  # where a test at the 1% level asks for about 5
_SECTION_GAIN_PER_SITE = 0.05
_SMOOTHNESS_GAIN = 2.0
_HEIGHT_GAIN = 10.0  # for the best of several covariates
_USUAL_SMOOTHNESS = 1.5
_SMOOTHER_RANGE = 0.6


class PilotFit(NamedTuple):
    """The best δ + ε of one smoothness."""

    model: Model
    value: float
    smoothness: float


class Pilot:
    """Cached fits of a model without terms. ``constrain`` may fix or move their parameters."""

    def __init__(
        self,
        observations: Observations,
        settings: Settings,
        lags: ShortLags,
        constrain: Callable[[Model], Model] = lambda model: model,
    ) -> None:
        self.observations = observations
        self.settings = settings
        self.height: Height | None = None
        self._lags = lags
        self._constrain = constrain
        self._fits: dict[float, PilotFit] = {}

    def fit(self, smoothness: float) -> PilotFit:
        """Return the best fit with this smoothness. Its directions stay as they start."""
        if smoothness not in self._fits:
            model = self.start(smoothness)
            for earlier in self._fits.values():  # the axes' ranges hardly depend on ν
                model = model.at(earlier.model.values("delta.*elongation*"))
            rougher = self._fits.get(smoothness - 1)
            if rougher is not None and smoothness > _USUAL_SMOOTHNESS:
                # Both fields are differentiable, and these ranges give them about the same slope.
                values = rougher.model.values("*")
                model = model.at(values | {"delta.range": _SMOOTHER_RANGE * values["delta.range"]})
            isotropic = self._objective.maximise_afresh(model.holding(ANISOTROPY))
            value = self._objective(isotropic).value
            self._fits[smoothness] = PilotFit(model.at(isotropic.values("*")), value, smoothness)
        return self._fits[smoothness]

    def plausible_smoothnesses(self, tolerance: float) -> list[float]:
        """List the ν whose log-likelihood is within ``tolerance`` of the best, best first.

        The likelihood is taken to have one peak in ν. So the smoothest is not fitted if the second
        is already implausible.
        """
        rough, usual, _ = SMOOTHNESSES
        if self.fit(rough).value - tolerance > self.fit(usual).value:
            return [rough]
        ranked = sorted(SMOOTHNESSES, key=lambda nu: -self.fit(nu).value)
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
        pilots = [self._with_height(height, flat.model) for height in heights]
        best = max(pilots, key=lambda pilot: self._objective(pilot.start(roughest)).value)
        return best if best.fit(roughest).value > flat.value + _HEIGHT_GAIN else self

    def gain_over_white(self, fit: PilotFit) -> float:
        """Return a fit's gain in log-likelihood over independent residuals."""
        objective = self._objective.on(self._objective.observations)
        white = fit.model.without("delta.range", "delta.elongation*", ANISOTROPY)
        white = objective.maximise(white.replace(fine_scale=WhiteFineScale()))
        return fit.value - objective(white).value

    def with_directions(self, fit: PilotFit, needs_evidence: bool = False) -> Model:
        """Return a fit's model, but without δ's directions if to learn them would be doubtful.

        Usually their prior is enough. But close readings along a line fix only the range along it,
        and any small misfit among them would choose the range across the lines. So on survey lines,
        and in learnt scales, they must gain over 10; in a section, also 0.05 a site.
        """
        footprint = self.observations.footprint
        space = self.observations.geometry.space
        fills_an_area = footprint.usual_distance <= 1.5 * footprint.nearest and space.has_one_unit
        if self.settings.anisotropy or (fills_an_area and not needs_evidence):
            return fit.model
        least = _ANISOTROPY_GAIN
        if space.dimension == 2 and not space.has_one_unit:
            n_sites = self._objective.observations.totals.n_sites
            least = max(least, _SECTION_GAIN_PER_SITE * n_sites)
        if self.directed(fit).value > fit.value + least:
            return fit.model
        return fit.model.without(*(p.name for p in fit.model.free(ANISOTROPY)))

    def directed(self, fit: PilotFit) -> PilotFit:
        """Return the fit with any directions of its model estimated too."""
        model = self._objective.maximise_afresh(fit.model)
        return PilotFit(model, self._objective(model).value, fit.smoothness)

    def start(self, smoothness: float) -> Model:
        """Return a starting model: σε² and the range match the semivariogram at short lags."""
        data = self.observations
        footprint = data.footprint
        near, noise, distance = self._near_lags
        v_fine, v_noise = data.totals.usual_v
        fine = min(data.design.variance, 20 * near) + 1e-300
        # At short lags, the share of the sill that is reached grows as a power of the distance.
        share = np.clip((near - noise) / fine, 1e-3, 0.5)
        power = min(2 * smoothness, 2)
        length = min(distance * 2 / share ** (1 / power), footprint.diameter)
        delta = self._delta(smoothness)
        parameters = error_variances(data, fine / v_fine, noise / v_noise, is_correlated=True)
        parameters += delta.shape_parameters(length, (footprint.nearest, 2 * footprint.diameter))
        model = Model(domain_of(data, self.settings), (), delta, Gaussian(), tuple(parameters))
        if self.settings.anisotropy is False:
            model = model.without(ANISOTROPY)
        return self._constrain(model.given(self.settings.held))

    def _with_height(self, height: Height, flat: Model) -> "Pilot":
        """A pilot with one more axis, which starts from a fit without it and shares the caches."""
        other = copy(self)
        other.height = height
        other._constrain = partial(Model.at, values=flat.values("*"))
        other._fits = {}
        return other

    def _delta(self, smoothness: float) -> MaternFineScale:
        """A Matérn δ of this smoothness, over space, any further axes and any height."""
        n_further = len(self.observations.geometry.further)
        if self.height is not None:
            n_further += 1
        isotropic = Correlation(
            1.0, _USUAL_SMOOTHNESS, np.zeros(0), self._axes, np.zeros(n_further), self.height
        )
        return replace(MaternFineScale.like(isotropic, np.inf), structures=(Structure(smoothness),))

    @cached_property
    def _axes(self) -> Array:
        """The directions in space along which δ may be stretched."""
        geometry = self.observations.geometry
        return geometry.space.common_frame(geometry.places(self.observations.sample.points))

    @cached_property
    def _objective(self) -> Objective:
        """The objective on runs of neighbouring sites, which are spread over the data."""
        has_areas = self.observations.patches.supports is not None
        sites = self.observations.runs(_MOST_AREAS if has_areas else _MOST_SITES)
        tol = _LEAST_GAIN / max(len(sites) / 100, 10)
        data = self.observations.among(sites)
        flat = replace(data, design=replace(data.design, slopes=None))
        flat.share_footprints(data)
        return Objective(flat, tol, _MOST_STEPS)

    @cached_property
    def _near_lags(self) -> tuple[float, float, float]:
        """The semivariance of near pairs, the noise's part of it, and their mean distance."""
        lags = self._lags
        _, v_noise = self.observations.totals.usual_v
        near = lags.semivariance(lags.local_beta) * v_noise
        noise = np.clip(lags.noise_variance(lags.local_beta) * v_noise, near / 100, 0.9 * near)
        distances, _, counts = lags.semivariogram(lags.local_beta)
        return near, noise, np.average(distances, weights=counts)
