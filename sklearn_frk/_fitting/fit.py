"""The one way from observations to a posterior, whatever the model."""

from typing import NamedTuple

from .._data.observations import Observations
from .._kriging.posterior import Posterior
from .choices.calibration import calibrate
from .choices.totals import with_areal_offsets, with_deflation, with_smearing
from .choose import choose
from .condition import condition
from .estimate import estimate
from .objective import Objective, Step
from .paper.aecm import estimate_as_in_the_paper
from .settings import Settings


class Fit(NamedTuple):
    """A posterior, and how it was reached."""

    posterior: Posterior
    history: list[Step]  # the last step is the posterior's own
    converged: bool


def fit(observations: Observations, settings: Settings) -> Fit:
    """Choose a model, estimate its free parameters, and condition on the data."""
    objective = Objective(observations, settings.tol, settings.max_iter)
    if settings.covariance == "unstructured":
        model = estimate_as_in_the_paper(objective, settings)
    else:
        model = choose(objective, settings)
        model = estimate(model, objective)
        model = calibrate(model, objective, settings)
    posterior, log_likelihood = condition(model, objective)
    history = objective.history[:-1]
    if observations.sample.supports is not None and not model.likelihood.is_normal:
        observations = with_areal_offsets(observations, posterior)
        posterior, log_likelihood = condition(model, objective.on(observations))
    posterior = with_deflation(with_smearing(posterior, observations), observations)
    return Fit(posterior, [*history, Step.at(model, log_likelihood)], objective.converged)
