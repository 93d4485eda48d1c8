"""REML for the Matérn model: a burn-in, a test of isotropy, and the climb."""

from functools import partial

import numpy as np
from scipy.special import chdtri

from .._data.observations import Observations
from .._limits import require_memory
from .._statistics import Nugget
from .._typing import Array
from .bandwidth import BURN_IN
from .mesh_size import lay_out
from .newton import ascend
from .objective import Evaluation, Objective
from .outcome import Outcome, Request, Step
from .parameters import SHARE
from .semivariogram import ShortLags

_ISOTROPIC_STEPS = 2
_BURN_IN_STEPS, _BURN_IN_KNOTS = 2, 5_000
_TEST_LEVEL = 0.01


def require_feasible(n_knots: int) -> None:
    """Refuse a mesh that would not fit in memory, before it is laid."""
    require_memory(2_500 * n_knots, f"A mesh of {n_knots:,} knots", "Use a smaller n_knots.")


def estimate(observations: Observations, request: Request, lags: ShortLags) -> Outcome:
    """Lay the knots, and estimate each field's parameters, the nugget and b."""
    objective = Objective(observations, lay_out(observations, request, lags), request, lags)
    space, census = objective.space, observations.census
    free = np.ones(len(space.start), dtype=bool)
    free[space.b], free[SHARE] = request.estimate_b, False

    sample = observations.thinned(max(25_000, 10 * len(objective.knots)))
    climb = _first_climb(objective, request, sample, free)
    if request.anisotropy is None and space.is_anisotropy.any():
        isotropic = free & ~space.is_anisotropy
        climb.run(isotropic, min(_ISOTROPIC_STEPS, request.max_iter))
        if not _gains_significantly(climb.point, isotropic, free):
            free = isotropic
    if sample is not observations:
        climb.run(free, request.max_iter)
        climb = _Climb(objective, request, climb.point.parameters, observations)

    # Only unequal v_ε / v_δ, or repeated sites, let the likelihood tell σδ² from σε².
    is_divisible = len(census.ratios) > 1 or census.contrasts.count > 0
    free[SHARE] = request.noise_variance is None and is_divisible
    converged = climb.run(free, request.max_iter)

    solution = climb.point.solution
    solution.covariance = climb.point.covariance_with_sills()
    if request.noise_variance is None and not is_divisible:
        noise = lags.noise_variance(solution.beta)
        solution.nugget = _divided(solution.nugget, census.usual_v, noise)
    return Outcome(solution, (*climb.history[:-1], Step.at(solution)), converged)


class _Climb:
    """The best point so far on one set of data, and the way there."""

    def __init__(
        self, objective: Objective, request: Request, start: Array, data: Observations
    ) -> None:
        self._evaluate, self._space = partial(objective, data=data), objective.space
        self._enough = request.tol * max(min(len(objective.knots), data.census.n_sites), 10)
        self._workers = data.workers
        self.point = self._evaluate(start)
        self.history: list[Step] = []

    def run(self, free: Array, until: int) -> bool:
        """Move the free parameters. False if the history reaches ``until`` lines first."""
        if len(self.history) >= until:
            return False
        strides = np.where(free, self._space.strides, 0)
        steps = ascend(self._evaluate, self.point, self._space.bounds, strides, self._enough)
        for self.point in self._workers.progress(steps, "REML"):
            self.history.append(Step.at(self.point.solution))
            if len(self.history) >= until:
                return False
        return True


def _first_climb(
    objective: Objective, request: Request, sample: Observations, free: Array
) -> _Climb:
    """Start from the user's b, or from the best of a burn-in at several.

    With the plain bisquare, the likelihood can have more than one peak in b.
    """
    space = objective.space
    if (
        objective.knots.normalised
        or not request.estimate_b
        or len(objective.knots) > _BURN_IN_KNOTS
    ):
        return _Climb(objective, request, space.start, sample)
    held = free & ~space.is_anisotropy
    held[space.b] = False

    def burn_in(step: float) -> _Climb:
        start = space.start.copy()
        start[space.b] += step
        climb = _Climb(objective, request, start.clip(*space.bounds.T), sample)
        climb.run(held, _BURN_IN_STEPS)
        climb.history.clear()
        return climb

    climbs = sample.workers.map(burn_in, BURN_IN.tolist(), "bandwidths")
    return max(climbs, key=lambda climb: climb.point.value)


def _gains_significantly(point: Evaluation, narrow: Array, wide: Array) -> bool:
    """A score test of freeing more parameters, which needs no fit of the wider model."""
    gradient, information = point.derivatives

    def score(free: Array) -> float:
        step = np.linalg.lstsq(information[np.ix_(free, free)], gradient[free], rcond=None)[0]
        return float(gradient[free] @ step)

    return bool(score(wide) - score(narrow) > chdtri(wide.sum() - narrow.sum(), _TEST_LEVEL))


def _divided(nugget: Nugget, usual_v: Array, noise_variance: float) -> Nugget:
    """The same D, divided so that σε² is as near to ``noise_variance`` as D allows."""
    total = np.dot(nugget, usual_v)
    noise = min(noise_variance, 0.99 * total / usual_v[1])
    return Nugget((total - noise * usual_v[1]) / usual_v[0], noise)
