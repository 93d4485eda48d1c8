"""The one maximiser, for every model whose K is built from named parameters."""

from itertools import islice

import numpy as np

from .._model.model import Model
from .._utils.typing import Array
from .newton import ascend
from .objective import Objective, Point


def estimate(model: Model, objective: Objective, n_steps: int | None = None) -> Model:
    """Maximise over the free parameters, or take only so many of Newton's steps."""
    if model is objective.maximiser or not (free := model.free()):
        return model
    names, start = [parameter.name for parameter in free], model

    def evaluate(logs: Array) -> Point:
        return objective(start.at(dict(zip(names, np.exp(logs), strict=True))))

    bounds = np.log([(parameter.lowest, parameter.highest) for parameter in free])
    max_steps = np.array([parameter.max_step for parameter in free])
    steps = ascend(
        evaluate, objective.settle(model), bounds, max_steps, objective.least_gain(model)
    )
    n_left = max(objective.max_iter - len(objective.history), 0)
    for point in objective.observations.workers.progress(
        islice(steps, min(n_left, n_steps or n_left)), "REML"
    ):
        model = objective.accept(point)
    objective.converged = len(objective.history) < objective.max_iter
    objective.maximiser = None if n_steps else model
    return model
