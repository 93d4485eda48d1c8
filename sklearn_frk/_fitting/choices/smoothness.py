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
    value, pilot = objective(model).value, Pilot(data, settings, ShortLags(data))
    rival = restarted(model, pilot.fit(correlation.smoothness + 1).model, data)
    rival = estimate(rival, objective, _N_STEPS)
    return rival if objective(rival).value > value else model
