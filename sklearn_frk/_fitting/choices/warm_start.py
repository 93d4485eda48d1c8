"""Cheap steps before the full estimation: a sample of the sites, and a search in b."""

from functools import partial

import numpy as np

from ..._model.model import ANISOTROPY, BANDWIDTHS, Model
from ..._parameters import Parameter, penalty
from ..bandwidth_grid import GRID_STEPS, leading_peaks, search_directions
from ..estimate import Objective

_SAMPLE_SITES = 6_000  # for a correlated δ, which gets as many again in patches
_WHITE_MULTIPLE = 4  # a pass is far cheaper without one
_MOST_SEARCHED_KNOTS = 5_000


def on_a_sample(model: Model, objective: Objective) -> Objective:
    """Return the objective on a sample of the sites, or itself for smaller data."""
    # The patches keep the near pairs that a correlated δ is learnt from.
    is_correlated = model.errors.correlation is not None
    count = max(_SAMPLE_SITES, model.knots.n_site_columns)
    if not is_correlated:
        count *= _WHITE_MULTIPLE
    sample = objective.observations.thinned(count, with_patches=is_correlated)
    return objective if sample is objective.observations else objective.on(sample, stage="sample")


def converged_on_sample(model: Model, sample: Objective, objective: Objective) -> Model:
    """Estimate on the sample, and hold the parameters whose every change would cost a pass."""
    if sample is objective:
        return model
    model = sample.maximise(model).holding(BANDWIDTHS)
    objective.take_over(sample)
    if not model.observation.is_normal:  # a sample may hold few events, so the sizes stay free
        return model.holding(ANISOTROPY)
    if model.errors.correlation is None:
        return model
    return model.holding("delta.*", "noise.*")


def at_the_best_peak_in_b(model: Model, objective: Objective) -> Model:
    """Start b at the highest peak of the likelihood, which can have several on given knots.

    Each of seven values of b gets two Newton steps, and the two best local maxima get four more.
    """
    if not model.has_free_b or model.knots.normalised or len(model.knots) > _MOST_SEARCHED_KNOTS:
        return model
    if not model.observation.is_normal:  # each step would cost a search for the mode
        return model
    given = model.free(BANDWIDTHS)

    def after_steps(n_steps: int, held: list[str], start: Model) -> tuple[float, Model]:
        trial = objective.on(objective.observations)
        reached = start.at(trial.maximise(start.holding(*held), n_steps).values("*"))
        held_value = trial(reached.holding(*held)).value
        return held_value + penalty(reached.free(*held))[0], reached

    for direction in search_directions(len(given)):
        moving = [p for p, moves in zip(given, direction, strict=True) if moves]
        starts = [model.at({p.name: _moved(p, step) for p in moving}) for step in GRID_STEPS]
        burn_in = partial(after_steps, 2, [ANISOTROPY, BANDWIDTHS])
        trials = objective.observations.workers.map(burn_in, starts, "bandwidths")
        burnt = dict(zip(GRID_STEPS.tolist(), trials, strict=True))
        peaks = leading_peaks({step: value for step, (value, _) in burnt.items()})
        finalists = [after_steps(4, [ANISOTROPY], burnt[step][1]) for step in peaks]
        _, model = max(finalists, key=lambda finalist: finalist[0])
    return model


def _moved(parameter: Parameter, step: float) -> float:
    """A parameter's value after a step in its logarithm, within its bounds."""
    return float(np.clip(parameter.value * np.exp(step), parameter.lowest, parameter.highest))
