"""REML for the Matérn model: a pilot fit, the choice of mesh, and the final climb."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.special import chdtri, logit

from .._data.observations import Observations
from .._limits import require_memory
from .._space.basis import Knots
from .._space.layout import Style, given_knots, lay_knots
from .._statistics import Nugget
from .._typing import Array
from .coverage import check_coverage
from .._space.basis import Basis
from .likelihood import Solution
from .newton import ascend
from .objective import NUGGET, SHARE, SMALLEST_NORMALISED_B, Evaluation, Objective, T
from .outcome import Outcome, Request, Step
from .semivariogram import ShortLags

_STYLE = Style(separation=T("SEP", 8.0), widest_margin=T("MAR", 3.0), is_mesh=True)
_PILOT_ITERATIONS = 12


def require_feasible(n_knots: int) -> None:
    """Refuse a mesh that would not fit in memory, before it is laid."""
    require_memory(2_500 * n_knots, f"A mesh of {n_knots:,} knots", "Use a smaller n_knots.")


def estimate(observations: Observations, request: Request, lags: ShortLags) -> Outcome:
    """Lay the knots, and estimate each field's parameters, the nugget and b."""
    if request.knots is not None:
        knots = given_knots(observations.footprint, request.knots)
        check_coverage(
            observations, Basis(knots, np.resize(request.b, len(request.knots))), request
        )
    elif request.b.min() < SMALLEST_NORMALISED_B:
        raise ValueError(
            f"b={request.b.min():g} would leave data uncovered between the knots of the mesh. "
            f"Use a b of at least {SMALLEST_NORMALISED_B} (1.5 is usual)."
        )
    else:
        knots = _lay(observations, request, _pilot_count(observations, request))

    objective = Objective(observations, knots, request)
    sample = observations.thinned(max(10_000, 8 * len(knots)))
    pilot = _pilot(objective, sample)
    parameters = pilot.parameters.copy()
    if request.knots is None:
        count = request.n_knots or _chosen_count(pilot)
        if count > 1.2 * len(knots):
            objective = Objective(observations, _lay(observations, request, count), request)
    if request.noise_variance is None:
        share = _noise_share(pilot.solution, lags)
        parameters[SHARE] = objective.usual[SHARE] = logit(np.clip(share, 0.02, 0.98))
    outcome = _finish(objective, parameters.clip(*objective.bounds.T), _supported_anisotropy(pilot))
    if request.noise_variance is None and not _splits_nugget(observations):
        outcome = outcome._replace(solution=_split(outcome.solution, lags))
    return outcome


def _lay(observations: Observations, request: Request, count: int) -> Knots:
    return lay_knots(observations.footprint, count, request.n_resolutions, _STYLE)


def _pilot_count(observations: Observations, request: Request) -> int:
    count = request.n_knots or _most_knots(observations)
    return count if count <= 2500 else max(count // 6, 1000)


def _most_knots(observations):
    n = observations.census.n_sites
    return int(min(max(2 * n, min(8 * n, 1000), 60), 128 * np.sqrt(n), 200_000))


def _chosen_count(pilot):
    return _most_knots(pilot.objective.observations)


def _splits_nugget(observations: Observations) -> bool:
    """Whether the likelihood can tell σδ² from σε²."""
    return len(observations.census.ratios) > 1 or observations.census.contrasts.count > 0


def _strides(objective: Objective, anisotropic: list[bool]) -> Array:
    strides = objective.strides.copy()
    if not objective.request.estimate_b:
        strides[objective.b] = 0
    for run, is_free in zip(objective.anisotropies, anisotropic, strict=True):
        strides[run] *= is_free
    return strides


def _pilot(objective: Objective, sample: Observations) -> Evaluation:
    """A rough isotropic fit, at the starting b."""
    strides = _strides(objective, [False] * len(objective.meshes))
    strides[SHARE] = strides[objective.b] = 0
    evaluate = partial(objective, data=sample, with_slopes=False)
    point = evaluate(objective.usual.copy())
    for point in islice(
        ascend(evaluate, point, objective.bounds, strides, T("PE", 2.0)), _PILOT_ITERATIONS
    ):
        if T("V", 0):
            print("  pilot", round(point.value, 2), np.exp(point.parameters).round(3))
    return point


def _supported_anisotropy(pilot: Evaluation) -> list[bool]:
    """For each resolution, whether a score test at the 1% level rejects isotropy."""
    objective = pilot.objective
    if objective.request.anisotropy is not None or all(
        run.start == run.stop for run in objective.anisotropies
    ):
        return [bool(objective.request.anisotropy)] * len(objective.meshes)
    gradient, information = pilot.derivatives
    return [
        run.stop > run.start
        and gradient[run] @ np.linalg.solve(information[run, run], gradient[run])
        > chdtri(run.stop - run.start, 0.01)
        for run in objective.anisotropies
    ]


def _finish(objective: Objective, parameters: Array, anisotropic: list[bool]) -> Outcome:
    observations, request = objective.observations, objective.request
    strides = _strides(objective, anisotropic)
    strides[SHARE] *= request.noise_variance is None and _splits_nugget(observations)
    evaluate = partial(objective, data=observations, with_slopes=request.estimate_b)
    point = evaluate(parameters)
    history = [Step.at(point.solution)]
    enough = request.tol * max(min(len(objective.knots), observations.census.n_sites), 100)
    for point in observations.workers.progress(
        ascend(evaluate, point, objective.bounds, strides, enough), "REML"
    ):
        if T("V", 0):
            print(
                "  final",
                len(objective.knots),
                round(point.value, 2),
                np.exp(point.parameters).round(3),
            )
        history.append(Step.at(point.solution))
        if len(history) >= request.max_iter:
            return Outcome(point.solution, tuple(history), converged=False)
    return Outcome(point.solution, tuple(history), converged=True)


def _noise_share(solution: Solution, lags: ShortLags) -> float:
    usual_v = solution.observations.census.usual_v
    return float(
        min(lags.noise_variance(solution.beta) * usual_v[1] / np.dot(solution.nugget, usual_v), 1)
    )


def _split(solution: Solution, lags: ShortLags) -> Solution:
    """Divide the nugget as the semivariogram says. D, and so all else, stays as it is."""
    import copy

    usual_v = solution.observations.census.usual_v
    share = min(_noise_share(solution, lags), 0.99)
    solution = copy.copy(solution)
    solution.nugget = Nugget(
        *(np.dot(solution.nugget, usual_v) * np.array([1 - share, share]) / usual_v)
    )
    return solution
