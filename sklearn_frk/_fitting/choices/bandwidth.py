"""Where b starts on the user's own knots, whose plain bisquares can give it more than one peak."""

from functools import partial

import numpy as np

from ..._model.model import ANISOTROPY, BANDWIDTHS, Model
from ..._model.parameters import penalty
from ..estimate import estimate
from ..objective import Objective
from ..paper.bandwidth import BURN_IN, directions, leading_peaks

_MOST_SEARCHED_KNOTS = 5_000


def at_the_best_peak_in_b(model: Model, objective: Objective) -> Model:
    """Take a few steps from each of several b, and a few more from the best two."""
    if not model.has_free_b or model.knots.normalised or len(model.knots) > _MOST_SEARCHED_KNOTS:
        return model
    if not model.observation.is_normal:  # each step would cost a search for the mode
        return model
    given = model.values(BANDWIDTHS)

    def after_steps(n_steps: int, held: list[str], start: Model) -> tuple[float, Model]:
        trial = objective.on(objective.observations)
        reached = start.at(estimate(start.holding(*held), trial, n_steps).values("*"))
        held_value = trial(reached.holding(*held)).value
        return held_value + penalty(reached.free(*held))[0], reached

    for direction in directions(len(given)):
        moving = [name for name, moves in zip(given, direction, strict=True) if moves]
        starts = [
            model.at({name: given[name] * np.exp(step) for name in moving}) for step in BURN_IN
        ]
        burn_in = partial(after_steps, 2, [ANISOTROPY, BANDWIDTHS])
        trials = objective.observations.workers.map(burn_in, starts, "bandwidths")
        burnt = dict(zip(BURN_IN.tolist(), trials, strict=True))
        peaks = leading_peaks({step: value for step, (value, _) in burnt.items()})
        finalists = [after_steps(4, [ANISOTROPY], burnt[step][1]) for step in peaks]
        _, model = max(finalists, key=lambda finalist: finalist[0])
    return model
