"""Pazdernik and Maitra's estimation of a free K: EM for a fixed b, and AECM for an estimated one.

AECM searches log b on the restricted likelihood, by a grid, golden section and quadratic steps.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._basis.bisquare import Basis, Knots
from .._basis.knot_layout import LayoutRule, given_knots, lay_knots
from .._data.observations import Observations
from .._likelihood.likelihood import GaussianSolved
from .._linalg import DenseCholesky
from .._model.fine_scale.delta import (
    ERROR_VARIANCES,
    Accumulator,
    ErrorCovariance,
    WhiteAccumulator,
    WhiteFineScale,
)
from .._model.model import Model, named_bandwidths
from .._model.terms.term import Unstructured
from .._observation.observation_models import Gaussian
from .._parameters import Parameter
from .._solver.solution import Prior, Solution
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.workers import SERIAL, Workers
from .bandwidth_grid import GRID_STEPS, TIE, leading_peaks, search_directions
from .choices.knot_count import check_support, require_basis_memory
from .choices.semivariogram import ShortLags
from .choices.starts import LEAST_VARIANCE, domain_of
from .estimate import Estimate, Evaluation, Objective, Step
from .settings import Settings

_GOLDEN = (3 - np.sqrt(5)) / 2
_OUTWARDS = np.log(1.5)  # the step in log b by which a bracket moves
_GOLDEN_TOLERANCE = 0.08  # half the bracket's width in log b at which golden section ends
_LAYOUT = LayoutRule(separation=2.0, widest_margin=0.75, is_mesh=False)
_LOWEST_B = 0.1
_HIGHEST_B = 5.0
_SAMPLE_SITES = 25_000  # or more, if there are many knots
_SAMPLE_SITES_PER_KNOT = 25
_BURN_IN_ITERATIONS = 6
_QUADRATIC_ROUNDS = 8
_NARROWEST_WIDTH = 0.004  # the width in log b at which quadratic search ends


class Outcome(NamedTuple):
    """The last solution of an EM run, with its history."""

    solved: GaussianSolved
    history: tuple[Step, ...] = ()
    converged: bool = False


Trials: TypeAlias = Callable[[Sequence[float]], Iterable[Outcome]]  # fits at steps in log b


def starting_point(accumulator: Accumulator, noise_variance: float) -> Outcome:
    """Put nine tenths of the variance in K, as a multiple of I, and a tenth in δ."""
    observations = accumulator.observations
    order = len(accumulator.basis.knots)
    variance = observations.design.variance
    K = Prior(np.eye(order) / (0.9 * variance), order * float(np.log(0.9 * variance)))
    errors = ErrorCovariance(0.1 * variance / observations.totals.usual_v[0], noise_variance)
    return Outcome(GaussianSolved(accumulator, K, errors))


def em_update(current: GaussianSolved) -> GaussianSolved:
    """Make the paper's two updates, with Σ⁻¹ reduced to order m.

    K ← E[ηη' | y],   σδ² ← σδ² + σδ² (E ‖y − Xβ − Sη‖²_fW − Σf) / n
    """
    solution = current.solution
    errors = current.errors
    design = solution.observations.design
    totals = solution.observations.totals
    _, misfit = solution.squared_errors(solution.residual, solution.residual)
    fine = errors.fine * (1 + (misfit - solution.statistics.sum_f) / totals.n_sites)
    floor = LEAST_VARIANCE * design.variance / totals.usual_v[0]
    K = _second_moment(solution)
    return GaussianSolved(current.accumulator, K, ErrorCovariance(max(fine, floor), errors.noise))


def _second_moment(solution: Solution) -> Prior:
    """K = M⁻¹ + η η' / t, for t fields. The update has rank t, so K need not be inverted."""
    precision = solution.precision
    mean = solution.eta / np.sqrt(solution.eta.shape[1])
    if mean.shape[1] > len(mean):  # m columns have the same outer product
        mean = np.asarray(np.linalg.qr(mean.T, mode="r")).T
    weighted = precision @ mean
    core = DenseCholesky(np.eye(mean.shape[1]) + mean.T @ weighted)
    root = weighted @ core.colour(np.eye(mean.shape[1]))
    log_determinant = core.log_determinant - solution.factor.log_determinant
    return Prior(precision - np.dot(root, root.T), log_determinant)


def run_em(start: Outcome, tol: float, max_iter: int, workers: Workers = SERIAL) -> Outcome:
    """Iterate until the history has ``max_iter`` lines, or the gain per ten sites is below ``tol``.

    EM drives K towards low rank without end, so the stopping rule is part of the estimator. The
    rule uses the ordinary likelihood, which is the one that EM is sure to raise.
    """
    solved = start.solved
    history = list(start.history)
    enough = tol * solved.solution.observations.totals.n_sites / 10
    for _ in workers.progress(range(max_iter - len(history)), "EM"):
        try:
            updated = em_update(solved)
        except np.linalg.LinAlgError:  # K has become singular, which is EM's limit
            return Outcome(solved, tuple(history), converged=True)
        gain = updated.solution.log_likelihood - solved.solution.log_likelihood
        solved = updated
        history.append(Step(solved.value, solved.errors.fine, solved.solution.basis.b, "EM"))
        if abs(gain) < enough:
            return Outcome(solved, tuple(history), converged=True)
    return Outcome(solved, tuple(history), converged=False)


def score(outcome: Outcome) -> float:
    """The restricted log-likelihood, by which bandwidths are compared."""
    return float(outcome.solved.value)


def golden_search(trials: Trials, lowest: float, highest: float) -> Outcome:
    """Return the best fit of a coarse grid in log b and golden sections at its two peaks."""
    scores: dict[float, float] = {}
    leader: Outcome | None = None  # only the best is kept: each holds m × m matrices

    def attempt(steps: Sequence[float]) -> None:
        nonlocal leader
        for step, outcome in zip(steps, trials(steps), strict=True):
            scores[step] = score(outcome)
            if leader is None or scores[step] > score(leader) + TIE:
                leader = outcome

    attempt(list(dict.fromkeys(GRID_STEPS.clip(lowest, highest).tolist())))
    for best in leading_peaks(scores):
        while (step := _next_step(list(scores), best, lowest, highest)) is not None:
            attempt([step])
            if scores[step] > scores[best] + TIE:
                best = step
    assert leader is not None
    return leader


def _next_step(tried: list[float], best: float, lowest: float, highest: float) -> float | None:
    """The next step of a golden section around ``best``, or None if the bracket is narrow."""
    left = max((step for step in tried if step < best), default=best)
    right = min((step for step in tried if step > best), default=best)
    if left == best and best > lowest:  # the best lies at an end, so the bracket moves
        return float(max(best - _OUTWARDS, lowest))
    if right == best and best < highest:
        return float(min(best + _OUTWARDS, highest))
    if right - left <= 2 * _GOLDEN_TOLERANCE:
        return None
    wider = left if best - left > right - best + 1e-9 else right
    return float(best + _GOLDEN * (wider - best))


def quadratic_step(trials: Trials, width: float, lowest: float, highest: float) -> Outcome:
    """The best of three candidates ``width`` apart, and of the top of their parabola."""
    outcomes = list(trials([0.0, -width, width]))
    centre, left, right = outcomes
    if -width < lowest or width > highest:
        return centre
    bend = 2 * score(centre) - score(left) - score(right)
    if bend > TIE:
        top = width * (score(right) - score(left)) / (2 * bend)
        outcomes += trials([float(np.clip(top, max(-3 * width, lowest), min(3 * width, highest)))])
    best = max(outcomes, key=score)
    return best if score(best) > score(centre) + TIE else centre


def require_dense_memory(n_knots: int) -> None:
    """Refuse a K that would not fit in memory, with the candidates that AECM keeps alive."""
    require_memory(
        24 * n_knots**2,
        f"covariance='unstructured' with {n_knots:,} knots",
        "Use covariance='matern', which is sparse, or a smaller n_knots.",
    )


def estimate_as_in_the_paper(data: Observations, settings: Settings) -> Estimate:
    """Return the EM or AECM estimate. Its objective already holds the last solution."""
    solved, history, converged = _run_em_or_aecm(data, settings, ShortLags(data))
    basis = solved.solution.basis
    prior = solved.solution.prior
    values = named_bandwidths(basis.b[: len(settings.b)])
    values.update(zip(ERROR_VARIANCES, solved.errors[:2], strict=True))
    term = Unstructured(basis.knots.resolutions, prior.precision, prior.log_determinant)
    parameters = tuple(Parameter(name, float(value)) for name, value in values.items())
    model = Model(domain_of(data, settings), (term,), WhiteFineScale(), Gaussian(), parameters)
    evaluation = Evaluation(model, model.blocks(), solved)
    objective = Objective(data, settings.tol, settings.max_iter, known=evaluation)
    return Estimate(model, objective, history, converged)


def _knots(observations: Observations, settings: Settings) -> Knots:
    """The user's knots, or by default one for every ten sites, up to 400."""
    if settings.knots is not None:
        return given_knots(observations.footprint, settings.knots)
    fewest = 3 * settings.n_resolutions * observations.geometry.dimension
    count = settings.n_knots or max(min(observations.totals.n_sites // 10, 400), fewest)
    return lay_knots(observations.footprint, count, settings.n_resolutions, _LAYOUT)


def _run_em_or_aecm(observations: Observations, settings: Settings, lags: ShortLags) -> Outcome:
    """Lay the knots, fix σε², and estimate K, σδ² and b."""
    knots = _knots(observations, settings)
    basis = Basis(knots, np.resize(settings.b, len(knots.resolutions)))
    require_basis_memory(observations, basis)
    check_support(observations, basis, settings)
    sample = observations.thinned(max(_SAMPLE_SITES, _SAMPLE_SITES_PER_KNOT * len(knots)))
    noise = settings.noise_variance
    if noise is None:
        noise = _noise_variance(WhiteAccumulator(sample, basis), lags)
    if not settings.estimate_b:
        start = starting_point(WhiteAccumulator(observations, basis), noise)
        return run_em(start, settings.tol, settings.max_iter, observations.workers)

    def burn_in(data: Observations, b: Array) -> Outcome:
        # Every candidate starts afresh. A K that has adapted to one b would favour that b.
        start = starting_point(WhiteAccumulator(data, Basis(knots, b)), noise)
        return run_em(start, 0.0, min(_BURN_IN_ITERATIONS, settings.max_iter))

    b = basis.b
    together, *singly = search_directions(len(settings.b))
    for direction in [together, *singly, *singly]:
        trials, limits = _along(observations, b, direction, partial(burn_in, sample), settings)
        outcome = golden_search(trials, *limits)
        b = outcome.solved.solution.basis.b
    if sample is not observations:
        outcome = burn_in(observations, b)
    outcome = _quadratic_search(outcome, singly or [together], settings)
    # The steps so far have moved b too. Those that follow hold it, and so are plain EM.
    history = tuple(step._replace(stage="AECM") for step in outcome.history)
    outcome = outcome._replace(history=history)
    return run_em(outcome, settings.tol, settings.max_iter, observations.workers)


def _quadratic_search(outcome: Outcome, directions: list[Array], settings: Settings) -> Outcome:
    """Refine b by quadratic steps, giving each candidate b one EM update of K and σδ²."""
    observations = outcome.solved.solution.observations
    width = _GOLDEN_TOLERANCE / 2
    for _ in observations.workers.progress(range(_QUADRATIC_ROUNDS), "AECM"):
        before = outcome.solved.solution.basis.b
        for direction in directions:
            if len(outcome.history) >= settings.max_iter:
                return outcome
            b = outcome.solved.solution.basis.b
            trials, limits = _along(
                observations, b, direction, partial(_updated_at, outcome), settings
            )
            outcome = quadratic_step(trials, width, *limits)
        moved = np.abs(np.log(outcome.solved.solution.basis.b / before)).max()
        width = float(np.clip(moved, width / 4, _GOLDEN_TOLERANCE))
        if width < _NARROWEST_WIDTH:
            break
    return outcome


def _updated_at(outcome: Outcome, b: Array) -> Outcome:
    """The outcome after one more EM update, at another b."""
    solved = outcome.solved
    solution = outcome.solved.solution
    if not np.array_equal(b, solution.basis.b):
        accumulator = WhiteAccumulator(solution.observations, Basis(solution.basis.knots, b))
        solved = GaussianSolved(accumulator, solution.prior, solved.errors)
    return run_em(Outcome(solved, outcome.history), 0.0, len(outcome.history) + 1)


def _along(
    observations: Observations,
    b: Array,
    direction: Array,
    attempt: Callable[[Array], Outcome],
    settings: Settings,
) -> tuple[Trials, tuple[float, float]]:
    """Return a function that fits at steps along a direction in log b, and the steps' limits."""

    def trials(steps: Sequence[float]) -> Iterable[Outcome]:
        candidates = [b * np.exp(step * direction) for step in steps]
        return observations.workers.map(attempt, candidates, "bandwidths")

    # Irregular knots have a tiny least distance, and so need a large b.
    usual = max(_LOWEST_B, b.min() / 15), max(_HIGHEST_B, b.max())
    lowest_b, highest_b = settings.b_bounds or usual
    moving = b[np.resize(direction, len(b)) > 0]
    lowest = np.log(lowest_b / moving.min())
    highest = np.log(highest_b / moving.max())
    return trials, (min(lowest, 0.0), max(highest, 0.0))


def _noise_variance(accumulator: Accumulator, lags: ShortLags) -> float:
    """Estimate σε² from a short fit's residuals, capped by the variance that it leaves."""
    observations = accumulator.observations
    design = observations.design
    totals = observations.totals
    floor = LEAST_VARIANCE * design.variance / totals.usual_v[1]
    guess = max(lags.noise_variance(lags.local_beta) / 2, floor)
    pilot = run_em(starting_point(accumulator, guess), 0.0, _BURN_IN_ITERATIONS).solved
    residual = pilot.solution.residual
    inflation = pilot.solution.squared_errors(residual, residual)[0] / totals.n_rows
    unexplained = inflation * np.dot(pilot.errors[:2], totals.usual_v)
    ceiling = min(unexplained, design.variance) / totals.usual_v[1]
    return float(max(min(lags.noise_variance(pilot.solution.beta), ceiling), floor))
