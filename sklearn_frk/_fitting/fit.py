"""The stages of a fit in their order, with every automatic choice.

A stage returns what it was given if it does not apply. docs/method.md says what each one prevents,
and tests/fitting/test_stages.py shows it.
"""

from dataclasses import replace
from typing import NamedTuple

from .._data.observations import Observations
from .._data.sources import TrainingRows
from .._kriging.posterior import Posterior
from .._likelihood.propagation import StandIns
from .._model.model import Model
from .._model.variogram import Variogram
from .._utils.typing import Array
from .advice import warn_of_data, warn_of_fit
from .censored_fit import propagate
from .choices.axis_scales import observe_in_learnt_scales
from .choices.cross_fitting import with_learner
from .choices.effect_terms import less_effects, with_effects
from .choices.first_model import first_model, without_unproven_noise
from .choices.given_model import from_variogram, transferred, with_enough_neighbours
from .choices.power import with_best_power
from .choices.totals import areal_offsets, with_tilt
from .choices.variances import (
    allowing_for_estimation,
    residual_moments,
    with_divided_nugget,
    with_local_variance,
    with_tails,
)
from .choices.warm_start import (
    at_the_best_peak_in_b,
    converged_on_sample,
    isotropic_unless_rejected,
    on_a_sample,
)
from .estimate import Objective, Step, condition, estimate
from .gross_errors.suspects import unexplained, warn_of_gross_errors, without_rows, without_suspects
from .misfit import warn_of_given_covariance
from .paper import estimate_as_in_the_paper
from .settings import Settings


class Fit(NamedTuple):
    """A posterior, with the history of its estimation and the rows that were left out."""

    posterior: Posterior
    history: list[Step]  # the last step is the posterior's own
    converged: bool
    outliers: Array  # the positions of the rows that were left out as gross errors


def fit(training: TrainingRows, settings: Settings) -> Fit:
    """Fit without the rows that look like gross errors, and again if the fit explains some."""
    data, suspects = without_suspects(prepare_data(training, settings), settings)
    posterior, objective = fit_model(data, settings)
    errors = unexplained(suspects, posterior, data)
    if len(errors) < len(suspects):
        data = without_rows(training, errors, settings)
        posterior, objective = fit_model(data, settings)
    warn_of_gross_errors(errors, training)
    warn_of_fit(posterior, objective, settings)
    warn_of_given_covariance(posterior, objective.observations, settings)
    posterior = posterior.owning_rows()
    return Fit(posterior, objective.history, objective.converged, data.training.outliers)


def prepare_data(training: TrainingRows, settings: Settings) -> Observations:
    """Learn the axes' scales, fit any transform of y and any learner, and make the effects."""
    data = observe_in_learnt_scales(training, settings)
    warn_of_data(data, settings)
    data = with_best_power(data, settings)
    return with_effects(with_learner(data, settings), settings)


def fit_model(data: Observations, settings: Settings) -> tuple[Posterior, Objective]:
    """Choose a model, estimate its parameters, and condition on the data."""
    objective = Objective(data, settings.tol, settings.max_iter)
    if data.is_censored:
        return fit_stand_ins(objective, settings)
    if settings.covariance == "unstructured":
        model = estimate_as_in_the_paper(objective, settings)
    else:
        model = choose_model(objective, settings)
        model = estimate(model, objective)
        model = calibrate(model, objective, settings)
    posterior, log_likelihood = condition_with_true_totals(model, objective)
    objective.history[-1:] = [Step.at(model, log_likelihood)]
    return posterior, objective


def fit_stand_ins(objective: Objective, settings: Settings) -> tuple[Posterior, Objective]:
    """The same stages for censored data, on normal stand-ins that are updated along the way."""
    stand_ins, noise = StandIns.first(data := objective.observations)
    objective = objective.on(stand_ins.observed(settings.noise_variance or noise))
    model = choose_model(objective, settings)
    model, objective, stand_ins, correction = propagate(model, objective, stand_ins)
    if (calibrated := calibrate(model, objective, replace(settings, robust=False))) is not model:
        model, objective, _, correction = propagate(calibrated.holding("*"), objective, stand_ins)
    posterior, log_likelihood = condition(model, objective)
    objective.history[-1:] = [Step.at(model, log_likelihood + correction)]
    posterior = replace(posterior, readings=stand_ins.readings)
    return posterior.with_observation(data.training.observation), objective


def choose_model(objective: Objective, settings: Settings) -> Model:
    """Choose the terms, the kind of δ, and the starting values of the parameters."""
    data = objective.observations
    if isinstance(settings.covariance, Model):
        return transferred(settings.covariance, data)
    if isinstance(settings.covariance, Variogram):
        model = from_variogram(settings.covariance, data, settings)
    else:  # pilot fits choose any height axis, the kind of δ, its smoothness, and the knots
        model = first_model(less_effects(data), settings)
    if not model.free():
        return model
    sample = objective if data.is_censored else on_a_sample(model, objective)
    model = at_the_best_peak_in_b(model, sample)
    model = isotropic_unless_rejected(model, sample, settings)
    model = without_unproven_noise(model, sample, settings)
    if not data.is_censored:
        model = with_local_variance(model, sample, objective, settings)
    return converged_on_sample(model, sample, objective)


def calibrate(model: Model, objective: Objective, settings: Settings) -> Model:
    """Adjust an estimated model: its kriging neighbours, or its nugget, variances and tails."""
    if isinstance(settings.covariance, Variogram):
        return with_enough_neighbours(model, objective)
    if isinstance(settings.covariance, Model) or not model.observation.is_normal:
        return model
    is_needed = model.local_variance is not None or settings.robust is not False
    moments = residual_moments(model, objective) if is_needed else None
    model = with_divided_nugget(model, objective)
    model = allowing_for_estimation(model, objective.observations, settings, moments)
    return with_tails(model, settings, moments)


def condition_with_true_totals(model: Model, objective: Objective) -> tuple[Posterior, float]:
    """The posterior and its log-likelihood, with the corrections that a nonlinear link needs."""
    data = objective.observations
    posterior, log_likelihood = condition(model, objective)
    if data.family and data.sample.supports is not None:
        design = replace(data.design, areal_offsets=areal_offsets(posterior, data.workers))
        data = replace(data, design=design)
        posterior, log_likelihood = condition(model, objective.on(data))
    return with_tilt(posterior, data), log_likelihood
