"""Maximise Laplace's approximation to the likelihood, by the Newton steps that REML takes."""

from dataclasses import replace

import numpy as np

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..basis_support import require_basis_memory
from ..matern.maximiser import Maximiser
from ..matern.mesh_size import lay_out_latent
from ..matern.objective import Objective
from ..outcome import Outcome, Settings
from .mode import Mode
from .parameters import FamilyParameters
from .skewness import correct_for_skewness

# Newton's decrement at which a mode is found: during the search, and for the posterior.
_ROUGH, _FINAL = 1e-4, 1e-13


def estimate(observations: Observations, settings: Settings) -> Outcome:
    """Lay the knots, and estimate each field's parameters, the family's and b."""
    knots = lay_out_latent(observations, settings)
    require_basis_memory(observations, Basis(knots, np.resize(settings.b, settings.n_resolutions)))
    # The penalties need a scale. An empirical link understates it where events are rare.
    design = observations.design
    observations = replace(observations, design=replace(design, variance=max(design.variance, 1)))
    own = FamilyParameters(observations, design.variance, min(_ROUGH, settings.tol + _FINAL))
    objective = Objective(observations, knots, settings, own)

    free = np.ones(len(objective.space.start), dtype=bool)
    free[objective.space.b] = settings.estimate_b
    try:
        maximiser = Maximiser(objective, settings, objective.space.start, observations)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "The counts or the weights are so large that they leave no scatter beyond rounding. "
            "Use family='negative_binomial', or FRKRegressor on the log or the logit of y."
        ) from error
    converged = maximiser.run(maximiser.tested_for_isotropy(free, settings), settings.max_iter)

    own.tolerance, parameters = _FINAL, maximiser.point.parameters
    maximiser = maximiser.resumed(objective, settings, parameters, observations)
    assert isinstance(maximiser.point.solution, Mode)
    correct_for_skewness(maximiser.point.solution)
    outcome = maximiser.outcome(maximiser.point.solution.nugget, converged)
    return outcome._replace(family=own.family(parameters[: len(own.table)]))
