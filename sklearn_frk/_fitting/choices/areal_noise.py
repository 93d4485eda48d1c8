"""Whether the means of a few areas have noise."""

from dataclasses import replace

from ..._model.model import Model
from ..estimate import estimate
from ..objective import Objective
from ..settings import Settings
from .fine_scale import restarted
from .pilot import Pilot
from .semivariogram import ShortLags

_MOST_AREAS = 1_000
_LEAST_GAIN = 1.35  # in log-likelihood: a test at the 5% level, of a variance against 0


def without_unproven_noise(model: Model, objective: Objective, settings: Settings) -> Model:
    """Count a few areas' means as all but exact, unless the likelihood rejects that.

    They can hardly tell noise from variation that is finer than the areas. To mistake that
    variation for noise would smooth it away, and leave it out of every interval.
    """
    data = objective.observations
    if (
        data.sample.supports is None
        or model.nugget.correlation is None
        or not model.free("noise.*")
    ):
        return model
    if not model.terms or data.totals.contrasts.count or data.totals.n_sites > _MOST_AREAS:
        return model
    noisy = estimate(model, objective)
    value = objective(noisy).evaluation.solved.value
    # A rougher δ may take the noise's place, so the pilot is asked again.
    settings = replace(settings, noise_variance=noisy.nugget.noise / 100)
    guess = Pilot(data, settings, ShortLags(data)).best().model
    exact = estimate(restarted(model, guess, data).given(settings.held), objective)
    return exact if objective(exact).evaluation.solved.value > value - _LEAST_GAIN else noisy
