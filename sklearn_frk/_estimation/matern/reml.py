"""REML for the Matérn model: a burn-in, a test of isotropy, and Newton steps."""

from functools import partial

import numpy as np
from scipy.special import chdtri

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._statistics.sufficient import Nugget
from ..._utils.memory import require_memory
from ..._utils.typing import Array
from ..bandwidth import BURN_IN, directions, leading_peaks
from ..basis_support import require_basis_memory
from ..likelihood import Solution
from ..outcome import Outcome, Settings, Step
from ..semivariogram import ShortLags
from .maximiser import Maximiser
from .mesh_size import lay_out
from .objective import Evaluation, Objective
from .parameters import SHARE

_ISOTROPIC_STEPS = 2
_BURN_IN_KNOTS = 5_000
_TEST_LEVEL = 0.01


def require_feasible(n_knots: int, dimension: int) -> None:
    """Refuse a mesh that would not fit in memory, before it is laid."""
    per_knot = 800 * n_knots ** (1 / 3) if dimension == 3 else 3_200  # the factor fills in
    require_memory(per_knot * n_knots, f"A mesh of {n_knots:,} knots", "Use a smaller n_knots.")


def estimate(observations: Observations, settings: Settings, lags: ShortLags) -> Outcome:
    """Lay the knots, and estimate each field's parameters, the nugget and b."""
    knots = lay_out(observations, settings, lags)
    require_basis_memory(observations, Basis(knots, np.resize(settings.b, settings.n_resolutions)))
    objective = Objective(observations, knots, settings, lags)
    space, totals = objective.space, observations.totals
    free = np.ones(len(space.start), dtype=bool)
    free[space.b], free[SHARE] = settings.estimate_b, False

    sample = observations.thinned(max(25_000, 10 * len(knots)))
    start = space.start
    if settings.estimate_b and not knots.normalised and len(knots) <= _BURN_IN_KNOTS:
        # The plain bisquare can give the likelihood more than one peak in b.
        for direction in directions(len(settings.b)):
            start = _burn_in(objective, settings, sample, start, direction)
    maximiser = Maximiser(objective, settings, start, sample)
    if settings.anisotropy is None and space.is_anisotropy.any():
        isotropic = free & ~space.is_anisotropy
        maximiser.run(isotropic, min(_ISOTROPIC_STEPS, settings.max_iter))
        if not _gains_significantly(maximiser.point, isotropic, free):
            free = isotropic
    if sample is not observations:
        maximiser.run(free, settings.max_iter)
        alternate = settings.estimate_b and totals.is_stratified
        maximiser = Maximiser(
            objective, settings, maximiser.point.parameters, observations, alternate
        )

    free[SHARE] = settings.noise_variance is None and totals.separates_variances
    converged = maximiser.run(free, settings.max_iter)

    solution = maximiser.point.solution
    nugget = solution.nugget
    if settings.noise_variance is None and not totals.separates_variances:
        nugget = _divided(solution, lags)
    solution = solution.restated(maximiser.point.covariance_with_sills(), nugget)
    return Outcome(solution, (*maximiser.history[:-1], Step.at(solution)), converged)


def _burn_in(
    objective: Objective, settings: Settings, sample: Observations, start: Array, direction: Array
) -> Array:
    """The parameters after a few steps from several b along a direction in log b."""
    space = objective.space
    isotropic = ~space.is_anisotropy
    isotropic[SHARE] = False
    held = isotropic.copy()
    held[space.b] = False

    def few_steps(free: Array, n_steps: int, parameters: Array) -> tuple[float, Array]:
        maximiser = Maximiser(objective, settings, parameters.clip(*space.bounds.T), sample)
        maximiser.run(free, n_steps)
        return maximiser.point.value, maximiser.point.parameters

    starts = np.tile(start, (len(BURN_IN), 1))
    starts[:, space.b] = np.where(
        direction, space.start[space.b] + BURN_IN[:, None], start[space.b]
    )
    trials = sample.workers.map(partial(few_steps, held, 2), list(starts), "bandwidths")
    burnt = dict(zip(BURN_IN.tolist(), trials, strict=True))
    peaks = leading_peaks({step: value for step, (value, _) in burnt.items()})
    finalists = [few_steps(isotropic, 4, burnt[step][1]) for step in peaks]
    return max(finalists, key=lambda finalist: finalist[0])[1]


def _gains_significantly(point: Evaluation, narrow: Array, wide: Array) -> bool:
    """A score test of freeing more parameters, which needs no fit of the wider model."""
    gradient, information = point.derivatives

    def score(free: Array) -> float:
        step = np.linalg.lstsq(information[np.ix_(free, free)], gradient[free], rcond=None)[0]
        return float(gradient[free] @ step)

    return bool(score(wide) - score(narrow) > chdtri(wide.sum() - narrow.sum(), _TEST_LEVEL))


def _divided(solution: Solution, lags: ShortLags) -> Nugget:
    """The same D, divided between δ and ε as the semivariogram says."""
    v_fine, v_noise = solution.observations.totals.usual_v
    total = solution.nugget.fine * v_fine / v_noise + solution.nugget.noise
    noise = lags.noise_within(solution.beta, total)
    return Nugget((total - noise) * v_noise / v_fine, noise)
