"""REML for the Matérn model: a burn-in, a test of isotropy, and the climb."""

from collections import deque
from functools import partial
from itertools import chain, islice

import numpy as np
from scipy.special import chdtri

from .._data.observations import MAX_STRATA, Observations
from .._limits import require_memory
from .._statistics import Nugget
from .._typing import Array
from .bandwidth import BURN_IN, directions, leading_peaks
from .mesh_size import lay_out
from .newton import ascend
from .objective import Evaluation, Objective
from .outcome import Outcome, Request, Step
from .parameters import SHARE
from .semivariogram import ShortLags

_ISOTROPIC_STEPS = 2
_BURN_IN_KNOTS = 5_000
_CONDITIONAL_STEPS = 30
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
    start, knots = space.start, objective.knots
    if request.estimate_b and not knots.normalised and len(knots) <= _BURN_IN_KNOTS:
        # The plain bisquare can give the likelihood more than one peak in b.
        for direction in directions(len(request.b)):
            start = _burn_in(objective, request, sample, start, direction)
    climb = _Climb(objective, request, start, sample)
    if request.anisotropy is None and space.is_anisotropy.any():
        isotropic = free & ~space.is_anisotropy
        climb.run(isotropic, min(_ISOTROPIC_STEPS, request.max_iter))
        if not _gains_significantly(climb.point, isotropic, free):
            free = isotropic
    if sample is not observations:
        climb.run(free, request.max_iter)
        climb = _Climb(
            objective,
            request,
            climb.point.parameters,
            observations,
            alternate=request.estimate_b and len(census.ratios) <= MAX_STRATA,
        )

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
    """The best point so far on one set of data, and the way there.

    Where a pass costs far more than a factor, ``alternate`` follows each move of b with
    conditional steps in all else, which reuse the statistics of that b.
    """

    def __init__(
        self,
        objective: Objective,
        request: Request,
        start: Array,
        data: Observations,
        alternate: bool = False,
    ) -> None:
        self._objective, self._space = partial(objective, data=data), objective.space
        self._enough = request.tol * max(min(len(objective.knots), data.census.n_sites), 10)
        self._workers, self._alternate = data.workers, alternate
        self.point = self._objective(start)
        self.history: list[Step] = []

    def run(self, free: Array, until: int) -> bool:
        """Move the free parameters. False if the history reaches ``until`` lines first."""
        if len(self.history) >= until:
            return False
        strides = np.where(free, self._space.strides, 0)
        evaluate = partial(self._at_best_for_b, strides) if self._alternate else self._objective
        if self._alternate:
            self.point = evaluate(self.point.parameters)
        steps = ascend(evaluate, self.point, self._space.bounds, strides, self._enough)
        for point in self._workers.progress(steps, "REML"):
            self.point = point
            self.history.append(Step.at(self.point.solution))
            if len(self.history) >= until:
                return False
        return True

    def _at_best_for_b(self, strides: Array, parameters: Array) -> Evaluation:
        strides = strides.copy()
        strides[self._space.b] = 0
        start = self._objective(parameters)
        steps = ascend(self._objective, start, self._space.bounds, strides, self._enough / 10)
        return deque(chain([start], islice(steps, _CONDITIONAL_STEPS)), maxlen=1)[0]


def _burn_in(
    objective: Objective, request: Request, sample: Observations, start: Array, direction: Array
) -> Array:
    """The parameters after short climbs from several b along a direction in log b."""
    space = objective.space
    isotropic = ~space.is_anisotropy
    isotropic[SHARE] = False
    held = isotropic.copy()
    held[space.b] = False

    def short_climb(free: Array, n_steps: int, parameters: Array) -> tuple[float, Array]:
        climb = _Climb(objective, request, parameters.clip(*space.bounds.T), sample)
        climb.run(free, n_steps)
        return climb.point.value, climb.point.parameters

    starts = np.tile(start, (len(BURN_IN), 1))
    starts[:, space.b] = np.where(
        direction, space.start[space.b] + BURN_IN[:, None], start[space.b]
    )
    climbs = sample.workers.map(partial(short_climb, held, 2), list(starts), "bandwidths")
    burnt = dict(zip(BURN_IN.tolist(), climbs, strict=True))
    peaks = leading_peaks({step: value for step, (value, _) in burnt.items()})
    finalists = [short_climb(isotropic, 4, burnt[step][1]) for step in peaks]
    return max(finalists, key=lambda finalist: finalist[0])[1]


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
