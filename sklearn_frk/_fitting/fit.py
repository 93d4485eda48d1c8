"""The stages of a fit, in their order.

A stage returns what it was given if it does not apply. docs/method.md says what each one prevents,
and tests/fitting/test_stages.py shows it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from .._data.observations import Observations
from .._data.sources import TrainingRows
from .._kriging.posterior import Posterior
from .._likelihood.propagation import PseudoObservations
from .._model.model import Model
from .._model.variogram import Variogram
from .._utils.typing import Array
from .advice import warn_of_data, warn_of_fit
from .censored_fit import propagate
from .choices.axis_scales import observe_in_learnt_scales
from .choices.effect_terms import subtract_effects
from .choices.first_model import first_model, shrink_areal_noise
from .choices.given_model import transferred
from .choices.given_variogram import from_variogram, with_enough_neighbours
from .choices.knot_count import sites_beyond
from .choices.nugget import split_nugget, with_learners_miss
from .choices.profiles import widened_between_profiles
from .choices.replicates import with_overdispersion
from .choices.totals import areal_offsets, correct_totals
from .choices.variances import (
    inflate_variances,
    residual_moments,
    with_local_variance,
    with_tails,
)
from .choices.warm_start import at_the_best_peak_in_b, converged_on_sample, on_a_sample
from .estimate import Estimate, Objective, Step, condition
from .gross_errors.suspects import (
    Suspect,
    unexplained,
    warn_of_gross_errors,
    with_own_effects,
    without_rows,
    without_suspects,
)
from .misfit import warn_of_given_covariance
from .noise_levels import with_noise_by_level
from .paper import estimate_as_in_the_paper
from .preparation import prepare_data
from .settings import Settings

_MOST_NOISE_ROUNDS = 3


class Fit(NamedTuple):
    """A posterior, with the history of its estimation and the rows that were left out."""

    posterior: Posterior
    history: list[Step]  # the last step is the posterior's own
    converged: bool
    outliers: Array  # the positions of the rows that were left out as gross errors


class _Round(NamedTuple):
    """A fit, with the data that it has used and the rows that it has not."""

    result: Fit
    data: Observations  # with pseudo-observations for any censored readings
    errors: list[Suspect]


def fit(training: TrainingRows, settings: Settings) -> Fit:
    """Fit the model, and again while the levels of a group turn out to differ in their noise."""
    observed = observe_in_learnt_scales(training, settings)
    warn_of_data(observed, settings)
    result, data, errors = fit_sound_rows(observed, training, settings)
    for _ in range(_MOST_NOISE_ROUNDS):
        groups = with_noise_by_level(result.posterior, data, errors, settings)
        if not groups:
            break
        settings = replace(settings, noisy_groups=groups)
        result, data, errors = fit_sound_rows(observed, training, settings)
    warn_of_gross_errors(errors, training)
    warn_of_fit(result.posterior, data, result.converged, settings)
    warn_of_given_covariance(result.posterior, data, settings)
    posterior = with_own_effects(result.posterior, errors, data)
    posterior = with_learners_miss(posterior, data, settings)
    return result._replace(posterior=posterior.owning_rows())


def fit_sound_rows(observed: Observations, training: TrainingRows, settings: Settings) -> _Round:
    """Fit without the rows that look like gross errors, and take back any that the fit explains."""
    data, suspects = without_suspects(prepare_data(observed, settings), training, settings)
    result, fitted_data = fit_model(data, settings)
    overdispersed = with_overdispersion(result.posterior, data, settings)
    if overdispersed is not data:
        result, fitted_data = fit_model(overdispersed, settings)
    errors = unexplained(suspects, result.posterior, data)
    if len(errors) < len(suspects):
        result, fitted_data = refit_without(errors, result, training, settings)
    return _Round(result, fitted_data, errors)


def refit_without(
    errors: list[Suspect], first: Fit, training: TrainingRows, settings: Settings
) -> tuple[Fit, Observations]:
    """Take back the suspects that the first fit has explained, under its covariance if it can.

    Such rows agree with that fit, so they would hardly move its parameters.
    """
    model = first.posterior.model
    held = settings.under(model)
    data = without_rows(training, errors, held)
    if settings.covariance == "unstructured" or len(sites_beyond(model.basis, data)):
        return fit_model(without_rows(training, errors, settings), settings)
    second, data = fit_model(data, held)
    history = [*first.history, second.history[-1]._replace(stage="rows taken back")]
    converged = first.converged and second.converged
    return second._replace(history=history, converged=converged), data


def fit_model(data: Observations, settings: Settings) -> tuple[Fit, Observations]:
    """Choose a model, estimate its parameters, and condition on the data.

    Also return the data as they were fitted, with pseudo-observations for any censored readings.
    """
    if data.is_censored:
        return fit_censored(data, settings)
    if settings.covariance == "unstructured":
        estimate = estimate_as_in_the_paper(data, settings)
    else:
        estimate = estimate_by_reml(data, settings)
    posterior, log_likelihood = condition_and_correct_totals(estimate.model, estimate.objective)
    history = _final_history(estimate, log_likelihood)
    return Fit(posterior, history, estimate.converged, data.training.outliers), data


def estimate_by_reml(data: Observations, settings: Settings) -> Estimate:
    """Choose a model, maximise its penalised likelihood, and calibrate the result."""
    objective = Objective(data, settings.tol, settings.max_iter)
    model = choose_model(objective, settings)
    model = objective.maximise(model)
    model = calibrate(model, objective, settings)
    return Estimate(model, objective, objective.history, objective.converged)


def fit_censored(data: Observations, settings: Settings) -> tuple[Fit, Observations]:
    """Run the same stages on pseudo-observations, which expectation propagation updates."""
    pseudo_observations, noise = PseudoObservations.first(data)
    normal = pseudo_observations.observed(settings.noise_variance or noise)
    objective = Objective(normal, settings.tol, settings.max_iter)
    model = choose_model(objective, settings)
    estimate = Estimate(model, objective, objective.history, converged=False)
    estimate, pseudo_observations, correction = propagate(
        estimate, pseudo_observations, settings.max_iter
    )
    calibrated = calibrate(estimate.model, estimate.objective, replace(settings, robust=False))
    if calibrated is not estimate.model:
        estimate = estimate._replace(model=calibrated.holding("*"))
        estimate, _, correction = propagate(estimate, pseudo_observations, settings.max_iter)
    posterior, log_likelihood = condition(estimate.model, estimate.objective)
    posterior = replace(posterior, readings=pseudo_observations.readings)
    posterior = posterior.with_observation(data.training.observation)
    history = _final_history(estimate, log_likelihood + correction)
    result = Fit(posterior, history, estimate.converged, data.training.outliers)
    return result, estimate.objective.observations


def choose_model(objective: Objective, settings: Settings) -> Model:
    """Choose the terms, the kind of δ, and the starting values of the parameters."""
    data = objective.observations
    if isinstance(settings.covariance, Model):
        return transferred(settings.covariance, data)
    if isinstance(settings.covariance, Variogram):
        model = from_variogram(settings.covariance, data, settings)
    else:  # pilot fits choose any height axis, the kind of δ, its smoothness, and the knots
        model = first_model(subtract_effects(data), settings)
    if not model.free():
        return model
    sample = objective if data.is_censored else on_a_sample(model, objective)
    model = at_the_best_peak_in_b(model, sample)
    model = shrink_areal_noise(model, sample, settings)
    if not data.is_censored:
        model = with_local_variance(model, sample, objective, settings)
    return converged_on_sample(model, sample, objective)


def calibrate(model: Model, objective: Objective, settings: Settings) -> Model:
    """Adjust an estimated model: its kriging neighbours, or its nugget, variances and tails."""
    if isinstance(settings.covariance, Variogram):
        return with_enough_neighbours(model, objective)
    if isinstance(settings.covariance, Model) or not model.observation.is_normal:
        return model
    moments = None
    if model.local_variance is not None or settings.robust is not False:
        moments = residual_moments(model, objective)
    model = split_nugget(model, objective)
    model = inflate_variances(model, objective.observations, settings, moments)
    model = widened_between_profiles(model, objective)
    return with_tails(model, settings, moments)


def condition_and_correct_totals(model: Model, objective: Objective) -> tuple[Posterior, float]:
    """The posterior and its log-likelihood, with the corrections that a nonlinear link needs."""
    data = objective.observations
    posterior, log_likelihood = condition(model, objective)
    if data.family and data.sample.supports is not None:
        design = replace(data.design, areal_offsets=areal_offsets(posterior, data.workers))
        data = replace(data, design=design)
        posterior, log_likelihood = condition(model, objective.on(data))
    return correct_totals(posterior, data), log_likelihood


def _final_history(estimate: Estimate, log_likelihood: float) -> list[Step]:
    """The history, with the posterior's own values in place of the last step's.

    If calibration or a correction has changed the log-likelihood, that step is a stage of its own.
    """
    history = estimate.history
    stage = "final model"
    if history and math.isclose(history[-1].log_likelihood, log_likelihood):
        stage = history[-1].stage
    return [*history[:-1], Step.at(estimate.model, log_likelihood, stage)]
