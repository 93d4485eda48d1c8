"""Quick fits of δ + ε alone to a few thousand sites, before any knot is laid.

They tell how smooth the field is, where δ should start, and whether a white δ would lose much.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._model.fine_scale.correlation import SMOOTHNESSES, Correlation
from ..._model.fine_scale.matern import MaternFineScale
from ..._model.fine_scale.ordering import Ordering
from ..._model.fine_scale.white import WhiteFineScale
from ..._model.likelihoods.gaussian import Gaussian
from ..._model.model import ANISOTROPY, Model
from ..estimate import estimate
from ..objective import Objective
from ..settings import Settings
from .anisotropy import rejects_isotropy
from .semivariogram import ShortLags
from .starts import error_variances, support_of

_MOST_SITES, _FEWEST_SITES, _RUN = 3000, 300, 128
_MOST_AREAS = 600  # each costs as much as a hundred points
_MOST_STEPS, _LEAST_GAIN = 20, 0.3
# In log-likelihood: in all, where a test at the 1% level asks for about 5, and for each site.
_ANISOTROPY_GAIN, _ANISOTROPY_GAIN_EACH = 10.0, 0.05
_SMOOTHNESS_GAIN, _USUAL_SMOOTHNESS = 2.0, 1.5


class PilotFit(NamedTuple):
    """The best δ + ε of one smoothness."""

    model: Model
    value: float
    anisotropy_gain: float  # over an isotropic δ


class Pilot:
    """Fits of a model that has no terms, which are made when they are first asked for.

    ``constrain`` may hold some of the parameters of each.
    """

    def __init__(
        self,
        observations: Observations,
        settings: Settings,
        lags: ShortLags,
        constrain: Callable[[Model], Model] = lambda model: model,
    ) -> None:
        self.observations, self.settings = observations, settings
        self._lags, self._constrain = lags, constrain
        self._fits: dict[tuple[float, bool], PilotFit] = {}

    def fit(self, smoothness: float, at_map_scale: bool = False) -> PilotFit:
        """Maximise over the other parameters."""
        key = smoothness, at_map_scale and len(self._objectives) > 1
        if key not in self._fits:
            objective, model = self._objectives[key[1]], self.start(smoothness)
            objective.history.clear()
            isotropic = estimate(model.holding(ANISOTROPY), objective)
            model = model.at(isotropic.values("*"))
            value = objective(model).value
            if self.settings.anisotropy or rejects_isotropy(objective(model)):
                model = estimate(model, objective)
            best = objective(model).value
            self._fits[key] = PilotFit(model, best, best - value)
        return self._fits[key]

    def plausible_smoothnesses(self, tolerance: float) -> list[float]:
        """List those that come so near the best likelihood, at the distances that a map spans.

        Along survey lines most neighbours are far closer, and say little of what lies between them.
        """
        values = {nu: self.fit(nu, at_map_scale=True).value for nu in SMOOTHNESSES}
        return [nu for nu in values if values[nu] >= max(values.values()) - tolerance]

    def best(self) -> PilotFit:
        """Give the fit of the middle smoothness, unless another is clearly better."""
        # Where the map's scale cannot tell two apart, all the sites decide.
        best = max(self.plausible_smoothnesses(_SMOOTHNESS_GAIN), key=lambda nu: self.fit(nu).value)
        gain = max(
            self.fit(best, scale).value - self.fit(_USUAL_SMOOTHNESS, scale).value
            for scale in (True, False)
        )
        return self.fit(best if gain > _SMOOTHNESS_GAIN else _USUAL_SMOOTHNESS)

    def gain_over_white(self, fit: PilotFit) -> float:
        """Give what a fit gains over independent residuals."""
        objective = self._objectives[0].on(self._objectives[0].observations)
        white = fit.model.without("delta.range", "delta.elongation*", ANISOTROPY)
        white = estimate(white.but(fine_scale=WhiteFineScale()), objective)
        return fit.value - objective(white).value

    def allows_anisotropy(self) -> bool:
        """Whether terms may have directions. On lines, or in learnt scales, these must gain much.

        Close readings along a line fix the range along it only. The likelihood would let any small
        misfit among them choose the range across the lines.
        """
        if self.settings.anisotropy is not None:
            return self.settings.anisotropy
        if len(self._objectives) == 1 and self.observations.geometry.space.has_one_unit:
            return True
        n_sites = self._objectives[-1].observations.totals.n_sites
        fit = self.fit(max(self.plausible_smoothnesses(1e-3)), at_map_scale=True)
        return fit.anisotropy_gain > max(_ANISOTROPY_GAIN, _ANISOTROPY_GAIN_EACH * n_sites)

    def start(self, smoothness: float) -> Model:
        """Take the noise from the semivariogram's origin, and a range that meets its near lags."""
        data, (near, noise, distance) = self.observations, self._near_lags
        (v_fine, v_noise), footprint = data.totals.usual_v, data.footprint
        fine = min(data.design.variance, 20 * near) + 1e-300
        share = np.clip((near - noise) / fine, 1e-3, 0.5)
        length = min(distance * 2 / share ** (1 / min(2 * smoothness, 2)), footprint.diameter)
        delta = replace(self._delta, smoothness=smoothness)
        parameters = error_variances(data, fine / v_fine, noise / v_noise)
        parameters += delta.shape_parameters(length, (footprint.nearest, 2 * footprint.diameter))
        model = Model(support_of(data, self.settings), (), delta, Gaussian(), tuple(parameters))
        if self.settings.anisotropy is False:
            model = model.without(ANISOTROPY)
        return self._constrain(model.given(self.settings.held))

    @cached_property
    def _delta(self) -> MaternFineScale:
        geometry, points = self.observations.geometry, self.observations.sample.points
        axes = geometry.space.common_frame(geometry.places(points))
        alike = Correlation(
            1.0, _USUAL_SMOOTHNESS, np.zeros(0), axes, np.zeros(len(geometry.further))
        )
        return MaternFineScale.like(alike, np.inf)

    @cached_property
    def _objectives(self) -> list[Objective]:
        """On patches of the sites; and if most lie close together, on those that do not."""
        patches, footprint = self.observations.patches, self.observations.footprint
        selections = [patches]
        # Sites that fill an area are as far from each other as from the map, and have no gaps.
        if footprint.usual_distance > 1.5 * footprint.nearest:
            earlier = Ordering.of(patches.points, 1, np.inf).neighbours[:, 1]
            nearest = np.linalg.norm(patches.points[earlier] - patches.points, axis=1)
            gap = min(footprint.usual_distance, np.sort(nearest)[-_FEWEST_SITES:][0] * (1 - 1e-9))
            if (is_far := nearest >= gap).mean() < 0.5:
                selections.append(patches[is_far])
        return [self._objective_on(sites) for sites in selections]

    def _objective_on(self, sites: Sites) -> Objective:
        period = -(-len(sites) // (_MOST_SITES if sites.supports is None else _MOST_AREAS))
        sites = sites[np.arange(len(sites)) // _RUN % period == 0]
        tol = _LEAST_GAIN / max(len(sites) / 100, 10)
        return Objective(self.observations.among(sites), tol, _MOST_STEPS)

    @cached_property
    def _near_lags(self) -> tuple[float, float, float]:
        """Their semivariance, the noise's part of it, and their mean distance."""
        lags, (_, v_noise) = self._lags, self.observations.totals.usual_v
        near = lags.semivariance(lags.local_beta) * v_noise
        noise = np.clip(lags.noise_variance(lags.local_beta) * v_noise, near / 100, 0.9 * near)
        distances, _, counts = lags.semivariogram(lags.local_beta)
        return near, noise, np.average(distances, weights=counts)
