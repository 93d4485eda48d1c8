"""Whether δ is smoother than the pilot found, now that the mesh carries the longer scales."""

from ..._model.fine_scale.correlation import SMOOTHNESSES
from ..._model.model import Model
from ..estimate import estimate
from ..objective import Objective
from ..settings import Settings
from .fine_scale import restarted, unresolved
from .pilot import Pilot
from .semivariogram import ShortLags

_VANISHED = 0.01  # the noise, as a share of δ's variance halfway between sites
_N_STEPS = 3


def smoother_where_noise_vanishes(model: Model, objective: Objective, settings: Settings) -> Model:
    """Try the next ν if the noise falls to nothing, as it does where δ alone is too rough."""
    data, correlation = objective.observations, model.nugget.correlation
    if correlation is None or correlation.smoothness == max(SMOOTHNESSES):
        return model
    if not model.terms or not model.free("noise.*") or data.sample.supports is not None:
        return model
    model = estimate(model, objective)
    fine, noise = data.totals.usual_v * model.nugget[:2]
    if noise > _VANISHED * fine * unresolved(model.nugget, data.footprint.nearest):
        return model
    guess = Pilot(data, settings, ShortLags(data)).fit(correlation.smoothness + 1).model
    trial = objective.on(data)
    rival = estimate(restarted(model, guess, data), trial, _N_STEPS)
    if trial(rival).value <= objective(model).value:
        return model
    objective.latest = trial.latest
    return rival
