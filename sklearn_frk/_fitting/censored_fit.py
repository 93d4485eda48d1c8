"""Estimation with censored rows, whose stand-ins are updated between Newton's steps."""

from dataclasses import replace

import numpy as np

from .._kriging.leave_one_out import leave_one_out
from .._likelihood.propagation import StandIns
from .._model.model import Model
from .estimate import Objective, condition, estimate

_MOST_ROUNDS = 60
# The rounds end when stand-ins move by this many standard deviations, and a step gains this much.
SETTLED, _LEAST_GAIN = 0.03, 0.05


def propagate(
    model: Model, objective: Objective, stand_ins: StandIns
) -> tuple[Model, Objective, StandIns, float]:
    """Alternate an update of the stand-ins with a step in any free parameters, until both settle.

    The last result is what the normal data's log-likelihood lacks of that of the censored data.
    """
    history, gain = objective.history, np.inf if model.free() else 0.0
    for _ in range(min(_MOST_ROUNDS, objective.max_iter)):
        objective = objective.on(stand_ins.observed(model.errors.noise))
        posterior, _ = condition(model, objective)
        left_out = leave_one_out(posterior, objective.observations.workers, is_silent=True)
        moved, change = stand_ins.updated(left_out)
        correction = stand_ins.log_likelihood_correction(left_out)
        if is_settled := change < SETTLED and gain < _LEAST_GAIN:
            break
        if model.free():
            pulled = _with_pull(model, -stand_ins.excess_gradient(left_out))
            before = objective(pulled).value
            stepped = estimate(pulled, objective, n_steps=1)
            gain, model = objective(stepped).value - before, model.at(stepped.values("*"))
            history += objective.history
        stand_ins = moved
    objective.history, objective.converged = history, is_settled
    return model, objective, stand_ins, correction


def _with_pull(model: Model, pull: float) -> Model:
    pulled = (replace(p, pull=pull) if p.name == "noise.variance" else p for p in model.parameters)
    return model.replace(parameters=tuple(pulled))
