"""The part of the nugget that cannot be told from measurement error, and so counts as δ.

Readings vary by the whole nugget, however it is divided. But the hidden process has only δ's part,
so its standard errors are too small if that part is taken for noise.
"""

import operator
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._data.observations import Observations
from ..._data.rows import row_identities
from ..._kriging.posterior import Posterior
from ..._model.fine_scale.delta import WhiteFineScale
from ..._model.model import Model
from ..._observation.observation_models import BoxCox
from ..._parameters import Parameter
from ..estimate import Objective
from ..sampling import sample_readings
from ..settings import Settings
from .effect_terms import subtract_effects
from .pilot import Pilot
from .semivariogram import ShortLags

_ROUGH_LOG_ODDS = 3.0  # of the prior: a rough field is assumed until the data speak against it
_MISSED_SHARE = 0.99  # of the nugget, so that ε never quite vanishes
_FEW_REPLICATES = 0.1  # of the rows


def rough_share(pilot: Pilot) -> float:
    """The share of a smooth field's nugget that would be detail if the field were rough.

    It is weighted by the posterior probability of the rough field.
    """
    rough = pilot.fit(0.5)
    smooth = pilot.fit(1.5)
    share = max(1 - rough.model.errors.noise / smooth.model.errors.noise, 0)
    return float(share * expit(rough.value - smooth.value + _ROUGH_LOG_ODDS))


def split_nugget(model: Model, objective: Objective) -> Model:
    """Split the fitted nugget into σδ² and σε², by the semivariogram's intercept.

    δ gets at least the model's ``rough_share``.
    """
    if model.fine_scale is not None:  # the likelihood has divided it
        return model
    solution = objective(model).evaluation.solved.solution
    total = model.errors.noise
    lags = ShortLags(subtract_effects(objective.observations)).scaled(model.local_variance)
    noise = min(lags.noise_within(solution.beta, total), (1 - model.rough_share) * total)
    v_fine, v_noise = solution.observations.totals.usual_v
    fine = Parameter("delta.variance", (total - noise) * v_noise / v_fine)
    parameters = (*model.given({"noise.variance": noise}).parameters, fine)
    return model.replace(fine_scale=WhiteFineScale(), parameters=parameters)


def with_learners_miss(posterior: Posterior, data: Observations, settings: Settings) -> Posterior:
    """Count the noise as what a learner has missed, unless it is given or replicates show it."""
    columns = data.design.columns
    observation = posterior.model.observation
    is_estimated = observation.is_normal and settings.noise_variance is None
    if columns.learner is None or columns.quadrature is not None or not is_estimated:
        return posterior
    rows = sample_readings(data)
    if len(np.unique(row_identities(rows.X))) < (1 - _FEW_REPLICATES) * len(rows):
        return posterior
    weight = data.training.source.reduce(lambda rows: rows.weight.sum(), operator.add)
    v_noise = (
        observation.v_noise if isinstance(observation, BoxCox) else data.totals.n_rows / weight
    )
    v_missed = float(_MISSED_SHARE * v_noise)
    if isinstance(observation, BoxCox):
        posterior = posterior.with_observation(replace(observation, v_noise=v_noise - v_missed))
    return posterior.with_changes(v_missed=v_missed)
