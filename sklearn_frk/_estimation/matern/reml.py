"""REML for the Matérn model: a burn-in, a test of isotropy, and Newton steps."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._basis.bisquare import Basis, Knots
from ..._data.observations import Observations
from ..._fine_scale.field import WIDER, FineField
from ..._statistics.sufficient import Nugget
from ..._utils.memory import require_memory
from ..._utils.typing import Array
from ..bandwidth import BURN_IN, directions, leading_peaks
from ..basis_support import require_basis_memory
from ..likelihood import Solution
from ..outcome import Outcome, Settings
from ..semivariogram import ShortLags
from .fine_scale import USUAL_SMOOTHNESS, is_correlated, other_smoothness
from .local_variance import learn_surface, with_surface
from .maximiser import FIRST_STEPS, Maximiser
from .mesh_size import lay_out, lay_out_coarser, neighbour_radius
from .nugget import (
    NOISE,
    RANGE,
    CorrelatedParameters,
    HeldParameters,
    NuggetParameters,
    WhiteParameters,
)
from .objective import Evaluation, Objective
from .pilot import Pilot

_BURN_IN_KNOTS = 5_000
_BURN_IN_SITES = 25_000
_AREA_SPACINGS = 1.6  # however fine the mesh, an area's δ must see the areas around it
_MOST_AREAS_IN_DOUBT, _NOISE_GAIN = 1_000, 1.35  # a test at the 5% level, of a variance against 0
_FEWEST_FOR_A_SURFACE = 200  # sites; fewer hardly ever give the evidence that "auto" asks for


def require_feasible(n_knots: int, dimension: int) -> None:
    """Refuse a mesh that would not fit in memory, before it is laid."""
    per_knot = 250 * n_knots ** (1 / 3) if dimension == 3 else 3_200  # the factor fills in
    require_memory(per_knot * n_knots, f"A mesh of {n_knots:,} knots", "Use a smaller n_knots.")


def estimate(observations: Observations, settings: Settings, lags: ShortLags) -> Outcome:
    """Lay the knots, and estimate each field's parameters, the nugget and b."""
    knots, pilot = lay_out(observations, settings, lags), Pilot(observations, settings, lags)
    if not is_correlated(observations, settings, pilot, knots):
        return _with_white_delta(observations, settings, lags, knots)
    knots = lay_out_coarser(observations, settings, knots)
    outcome = _with_correlated_delta(pilot.without_false_anisotropy(), knots)
    return _without_unproven_noise(outcome, observations, settings, lags)


def _without_unproven_noise(
    outcome: Outcome, observations: Observations, settings: Settings, lags: ShortLags
) -> Outcome:
    """A few areas' means can hardly tell noise from variation that is finer than the areas.

    To mistake that variation for noise would smooth it away, and leave it out of every interval.
    So the means count as all but exact, unless the likelihood rejects that.
    """
    solution, totals = outcome.solution, observations.totals
    if observations.sample.supports is None or settings.noise_variance is not None:
        return outcome
    if totals.contrasts.count or totals.n_sites > _MOST_AREAS_IN_DOUBT:
        return outcome
    settings = replace(settings, noise_variance=solution.nugget.noise / 100)
    exact = _with_correlated_delta(Pilot(observations, settings, lags), solution.basis.knots)
    return exact if exact.solution.restricted > solution.restricted - _NOISE_GAIN else outcome


def _with_white_delta(
    observations: Observations, settings: Settings, lags: ShortLags, knots: Knots
) -> Outcome:
    nuggets = WhiteParameters(observations, settings, lags)
    sample = observations.thinned(max(_BURN_IN_SITES, 10 * len(knots)))
    objective, maximiser, free = _begin(observations, sample, settings, knots, nuggets)
    observations, maximiser, free, allowances = _localise(
        objective, settings, maximiser, free, observations
    )
    totals = observations.totals
    if maximiser.data is not observations:
        maximiser.run(free, settings.max_iter)
        alternate = settings.estimate_b and totals.is_stratified
        start = maximiser.point.parameters
        maximiser = Maximiser(objective, settings, start, observations, alternate)
    free[NOISE] = settings.noise_variance is None and totals.separates_variances
    converged = maximiser.run(free, settings.max_iter)

    best = maximiser.point.solution
    maximiser.inflate(nuggets, *allowances)
    nugget = maximiser.point.solution.nugget
    if settings.noise_variance is None and not totals.separates_variances:
        nugget = _divided(nugget, best, lags.scaled(observations.surface))
    return maximiser.outcome(nugget, converged)


def _with_correlated_delta(pilot: Pilot, knots: Knots) -> Outcome:
    observations, settings = pilot.observations, pilot.settings
    guess = pilot.fit(USUAL_SMOOTHNESS).nugget
    radius = max(neighbour_radius(knots), _AREA_SPACINGS * observations.area_spacing)
    nuggets = CorrelatedParameters(observations, settings, guess, radius)
    # The patches keep the near pairs that δ is learnt from.
    sample = observations.thinned(max(_BURN_IN_SITES, 3 * len(knots)), with_patches=True)
    objective, maximiser, free = _begin(observations, sample, settings, knots, nuggets)
    maximiser.run(free, min(FIRST_STEPS, settings.max_iter))
    if knots.effects:
        # The pilot took the effects for part of δ, and so misjudged its scales.
        maximiser.run(free, min(2 * FIRST_STEPS, settings.max_iter))
        if nuggets.follow(maximiser.point.solution.nugget):
            objective.forget_statistics()
            maximiser = maximiser.resumed(objective, settings, maximiser.point.parameters, sample)
    if (other := other_smoothness(pilot, maximiser.point.solution)) is not None:
        rival = _rival(objective, settings, nuggets, maximiser.point, other)
        wider = free | (objective.space.is_anisotropy & (rival.point.parameters != 0))
        if rival.overtakes(maximiser.point.value, wider, min(3, settings.max_iter)):
            maximiser, free = rival, wider
        nuggets.adopt(maximiser.point.solution.nugget)
        del rival  # either solution may be large
    observations, maximiser, free, allowances = _localise(
        objective, settings, maximiser, free, observations
    )
    converged = maximiser.run(free, settings.max_iter)

    if maximiser.data is not observations:
        # Each new δ or b would cost a pass, and the sample has fixed them well. K needs only one.
        objective.space.errors = HeldParameters(nuggets, maximiser.point.solution.nugget)
        free[: objective.space.b.stop] = objective.with_slopes = False
        maximiser = Maximiser(objective, settings, maximiser.point.parameters, observations)
        converged &= maximiser.run(free, settings.max_iter)
        objective.space.errors = nuggets
    maximiser.inflate(nuggets, *allowances)
    nugget = maximiser.point.solution.nugget
    assert nugget.correlation is not None
    ordered = nuggets.ordered(observations)
    field = FineField.of(nugget.correlation, ordered.ordering, ordered.sites.supports)
    return maximiser.outcome(nugget, converged)._replace(fine_field=field)


def _rival(
    objective: Objective,
    settings: Settings,
    nuggets: CorrelatedParameters,
    point: Evaluation,
    guess: Nugget,
) -> Maximiser:
    """At the better of two starts for a new smoothness: a pilot's guess, or δ as it is.

    A pilot sees few sites, and may miss an anisotropy that the whole model has found.
    """
    assert guess.correlation is not None
    guessed, kept = point.parameters.copy(), point.parameters.copy()
    guessed[: len(nuggets.table)] = nuggets.adopt(guess)
    # A smoother field needs a shorter range to vary as much between neighbours.
    kept[RANGE] += np.log(USUAL_SMOOTHNESS / guess.correlation.smoothness) / 2
    starts = (start.clip(*objective.space.bounds.T) for start in (guessed, kept))
    rivals = (
        Maximiser(objective, settings, start, point.solution.observations) for start in starts
    )
    return max(rivals, key=lambda rival: rival.point.value)


def _begin(
    observations: Observations,
    sample: Observations,
    settings: Settings,
    knots: Knots,
    nuggets: NuggetParameters,
) -> tuple[Objective, Maximiser, Array]:
    """The first steps on a sample, and which parameters are then to be free."""
    basis = Basis(knots, np.resize(settings.b, settings.n_resolutions))
    require_basis_memory(observations, basis.widened(WIDER * nuggets.radius))
    objective = Objective(observations, knots, settings, nuggets)
    space, start = objective.space, objective.space.start.copy()
    start[: len(nuggets.table)] = nuggets.start
    free = np.ones(len(start), dtype=bool)
    free[space.b], free[NOISE] = settings.estimate_b, nuggets.frees_noise

    if settings.estimate_b and not knots.normalised and len(knots) <= _BURN_IN_KNOTS:
        # The plain bisquare can give the likelihood more than one peak in b.
        for direction in directions(len(settings.b)):
            start = _burn_in(objective, settings, sample, start, direction)
    maximiser = Maximiser(objective, settings, start, sample)
    return objective, maximiser, maximiser.tested_for_isotropy(free, settings)


def _localise(
    objective: Objective,
    settings: Settings,
    maximiser: Maximiser,
    free: Array,
    observations: Observations,
) -> tuple[Observations, Maximiser, Array, tuple[float, float]]:
    """Give the sites a local variance if one is due, and say how far to inflate the variances.

    The two factors are for all but ε, and for ε. With k estimated parameters, new readings vary
    1 + 2k / n times as much as the fitted ones.
    """
    if settings.local_variance is False:
        return observations, maximiser, free, (1.0, 1.0)
    allowance = 1 + 2 * free.sum() / (observations.totals.n_rows * observations.n_fields)
    if observations.totals.n_sites < _FEWEST_FOR_A_SURFACE and not settings.local_variance:
        return observations, maximiser, free, (allowance, allowance)
    maximiser.run(free, settings.max_iter)
    solution, parameters = maximiser.point.solution, maximiser.point.parameters
    learnt = learn_surface(solution, settings.noise_variance is None)
    if not (learnt.is_supported or settings.local_variance):
        return observations, maximiser, free, (allowance, allowance)

    is_thinned = maximiser.data is not observations
    if is_thinned:
        solution = objective(parameters, observations).solution
        learnt = learn_surface(solution, settings.noise_variance is None)
    observations = with_surface(solution, learnt.surface)
    assert observations.surface is not None
    sample = maximiser.data.scaled(observations.surface) if is_thinned else observations
    objective.localise(observations.surface)
    resumed = maximiser.resumed(objective, settings, parameters, sample)
    local = allowance * learnt.allowance
    of_noise = local if observations.surface.scales_noise else allowance
    # Under the surface, flat regions would have as much say in the correlations as rough ones.
    return observations, resumed, free & objective.space.is_variance, (local, of_noise)


def _burn_in(
    objective: Objective, settings: Settings, sample: Observations, start: Array, direction: Array
) -> Array:
    """The parameters after a few steps from several b along a direction in log b."""
    space = objective.space
    isotropic = ~space.is_anisotropy
    isotropic[NOISE] = False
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


def _divided(nugget: Nugget, best: Solution, lags: ShortLags) -> Nugget:
    """The same D, divided between δ and ε as the semivariogram divides that of the best fit."""
    v_fine, v_noise = best.observations.totals.usual_v
    total, fitted = (part.fine * v_fine / v_noise + part.noise for part in (nugget, best.nugget))
    noise = lags.noise_within(best.beta, fitted) * (total / fitted)
    return Nugget((total - noise) * v_noise / v_fine, noise)
