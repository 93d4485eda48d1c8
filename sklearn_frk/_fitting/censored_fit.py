"""Estimation with censored rows, whose pseudo-observations are updated between Newton's steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._kriging.leave_one_out import leave_one_out
from .._likelihood.propagation import PseudoObservations
from .._model.model import Model
from .estimate import Estimate, condition

_MOST_ROUNDS = 60
# The rounds end when pseudo-observations move by so many standard deviations, and a step in the
# parameters gains so much.
_LEAST_CHANGE = 0.03
_LEAST_GAIN = 0.05


class Propagated(NamedTuple):
    """The result of expectation propagation."""

    estimate: Estimate  # whose objective is on the normal data
    pseudo_observations: PseudoObservations
    correction: float  # the log-likelihood of the censored data, less that of the normal data


def propagate(
    start: Estimate, pseudo_observations: PseudoObservations, max_iter: int
) -> Propagated:
    """Update the pseudo-observations and any free parameters in turn, until both settle."""
    model = start.model
    objective = start.objective
    history = start.history
    gain = np.inf if model.free() else 0.0
    for _ in range(min(_MOST_ROUNDS, max_iter)):
        objective = objective.on(pseudo_observations.observed(model.errors.noise))
        posterior, _ = condition(model, objective)
        left_out = leave_one_out(posterior, objective.observations.workers)
        moved, change = pseudo_observations.updated(left_out)
        correction = pseudo_observations.log_likelihood_correction(left_out)
        is_settled = change < _LEAST_CHANGE and gain < _LEAST_GAIN
        if is_settled:
            break
        if model.free():
            corrected = _with_added_noise_gradient(
                model, -pseudo_observations.excess_gradient(left_out)
            )
            before = objective(corrected).value
            stepped = objective.maximise(corrected, n_steps=1, stage="censored rounds")
            gain = objective(stepped).value - before
            model = model.at(stepped.values("*"))
            history += objective.history
        pseudo_observations = moved
    return Propagated(
        Estimate(model, objective, history, is_settled), pseudo_observations, correction
    )


def _with_added_noise_gradient(model: Model, slope: float) -> Model:
    """The model with a linear term in log σε² added to its penalty."""
    parameters = [
        replace(parameter, added_gradient=slope)
        if parameter.name == "noise.variance"
        else parameter
        for parameter in model.parameters
    ]
    return model.replace(parameters=tuple(parameters))
