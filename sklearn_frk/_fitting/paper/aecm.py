"""Fixed rank kriging as in the paper: EM for a fixed b, and AECM for an estimated one."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from ..._basis.bisquare import Basis, Knots
from ..._basis.layout import LayoutRule, given_knots, lay_knots
from ..._data.observations import Observations
from ..._likelihood.likelihood import GaussianSolved
from ..._model.fine_scale.fine_scale import (
    ERROR_VARIANCES,
    Summariser,
    WhiteFineScale,
    WhiteSummariser,
)
from ..._model.model import Model, named_bandwidths
from ..._model.observation.models import Gaussian
from ..._model.parameters import Parameter
from ..._model.terms.term import Unstructured
from ..._utils.memory import require_memory
from ..._utils.typing import Array
from ..choices.mesh import check_support, require_basis_memory
from ..choices.semivariogram import ShortLags
from ..choices.starts import LEAST_VARIANCE, domain_of
from ..objective import Evaluation, Objective
from ..settings import Settings
from .bandwidth import WEAK_TOLERANCE, Trials, directions, golden_search, quadratic_step
from .em import Outcome, run_em, starting_point

_LAYOUT = LayoutRule(separation=2.0, widest_margin=0.75, is_mesh=False)
_B_LIMITS = (0.1, 5.0)
_BURN_IN_ITERATIONS = 6
_QUADRATIC_ROUNDS = 8
_SETTLED = 0.004  # the width in log b at which quadratic search ends


def require_dense_memory(n_knots: int) -> None:
    """Refuse a K that would not fit in memory, with the candidates that AECM keeps alive."""
    require_memory(
        24 * n_knots**2,
        f"covariance='unstructured' with {n_knots:,} knots",
        "Use covariance='matern', which is sparse, or a smaller n_knots.",
    )


def estimate_as_in_the_paper(objective: Objective, settings: Settings) -> Model:
    """Give the model that EM or AECM ends at, and leave its solution with the objective."""
    data = objective.observations
    solved, history, objective.converged = _estimated(data, settings, ShortLags(data))
    basis, prior = solved.solution.basis, solved.solution.prior
    values = named_bandwidths(basis.b[: len(settings.b)]) | dict(
        zip(ERROR_VARIANCES, solved.errors[:2], strict=True)
    )
    term = Unstructured(basis.knots.resolutions, prior.precision, prior.log_determinant)
    parameters = tuple(Parameter(name, float(value)) for name, value in values.items())
    model = Model(domain_of(data, settings), (term,), WhiteFineScale(), Gaussian(), parameters)
    objective.history, objective.latest = list(history), Evaluation(model, model.blocks(), solved)
    return model


def _knots(observations: Observations, settings: Settings) -> Knots:
    """The user's knots, or by default one for every ten sites, up to 400."""
    if settings.knots is not None:
        return given_knots(observations.footprint, settings.knots)
    fewest = 3 * settings.n_resolutions * observations.geometry.dimension
    count = settings.n_knots or max(min(observations.totals.n_sites // 10, 400), fewest)
    return lay_knots(observations.footprint, count, settings.n_resolutions, _LAYOUT)


def _estimated(observations: Observations, settings: Settings, lags: ShortLags) -> Outcome:
    """Lay the knots, settle σε², and estimate K, σδ² and b."""
    knots = _knots(observations, settings)
    basis = Basis(knots, np.resize(settings.b, len(knots.resolutions)))
    require_basis_memory(observations, basis)
    check_support(observations, basis, settings)
    sample = observations.thinned(max(25_000, 25 * len(knots)))
    noise = settings.noise_variance
    if noise is None:
        noise = _noise_variance(WhiteSummariser(sample, basis), lags)
    if not settings.estimate_b:
        start = starting_point(WhiteSummariser(observations, basis), noise)
        return run_em(start, settings.tol, settings.max_iter, observations.workers)

    def burn_in(data: Observations, b: Array) -> Outcome:
        # Every candidate starts afresh. A K that has adapted to one b would favour that b.
        start = starting_point(WhiteSummariser(data, Basis(knots, b)), noise)
        return run_em(start, 0.0, min(_BURN_IN_ITERATIONS, settings.max_iter))

    b, lines = basis.b, directions(len(settings.b))
    for direction in lines + lines[1:]:
        trials, limits = _along(observations, b, direction, partial(burn_in, sample))
        outcome = golden_search(trials, *limits)
        b = outcome.solved.solution.basis.b
    if sample is not observations:
        outcome = burn_in(observations, b)
    outcome = _quadratic_search(outcome, lines[1:] or lines, settings.max_iter)
    return run_em(outcome, settings.tol, settings.max_iter, observations.workers)


def _quadratic_search(outcome: Outcome, lines: list[Array], max_iter: int) -> Outcome:
    """Alternate: each round moves b, and gives every candidate one update of K and σδ²."""
    observations = outcome.solved.solution.observations
    width = WEAK_TOLERANCE / 2
    for _ in observations.workers.progress(range(_QUADRATIC_ROUNDS), "AECM"):
        before = outcome.solved.solution.basis.b
        for direction in lines:
            if len(outcome.history) >= max_iter:
                return outcome
            b = outcome.solved.solution.basis.b
            trials, limits = _along(observations, b, direction, partial(_updated_at, outcome))
            outcome = quadratic_step(trials, width, *limits)
        moved = np.abs(np.log(outcome.solved.solution.basis.b / before)).max()
        width = float(np.clip(moved, width / 4, WEAK_TOLERANCE))
        if width < _SETTLED:
            break
    return outcome


def _updated_at(outcome: Outcome, b: Array) -> Outcome:
    solved, solution = outcome.solved, outcome.solved.solution
    if not np.array_equal(b, solution.basis.b):
        summariser = WhiteSummariser(solution.observations, Basis(solution.basis.knots, b))
        solved = GaussianSolved(summariser, solution.prior, solved.errors)
    return run_em(Outcome(solved, outcome.history), 0.0, len(outcome.history) + 1)


def _along(
    observations: Observations, b: Array, direction: Array, attempt: Callable[[Array], Outcome]
) -> tuple[Trials, tuple[float, float]]:
    """Trials at steps from b along a direction in log b, and the limits of those steps."""

    def trials(steps: Sequence[float]) -> Iterable[Outcome]:
        candidates = [b * np.exp(step * direction) for step in steps]
        return observations.workers.map(attempt, candidates, "bandwidths")

    # Irregular knots have a tiny least distance, and so need a large b.
    limits = max(_B_LIMITS[0], b.min() / 15), max(_B_LIMITS[1], b.max())
    moving = b[np.resize(direction, len(b)) > 0]
    lowest, highest = np.log(limits[0] / moving.min()), np.log(limits[1] / moving.max())
    return trials, (min(lowest, 0.0), max(highest, 0.0))


def _noise_variance(summariser: Summariser, lags: ShortLags) -> float:
    """Estimate σε² from the residuals of a short fit, and never above what that leaves over."""
    observations = summariser.observations
    design, totals = observations.design, observations.totals
    floor = LEAST_VARIANCE * design.variance / totals.usual_v[1]
    guess = max(lags.noise_variance(lags.local_beta) / 2, floor)
    pilot = run_em(starting_point(summariser, guess), 0.0, _BURN_IN_ITERATIONS).solved
    residual = pilot.solution.residual
    inflation = pilot.solution.squared_errors(residual, residual)[0] / totals.n_rows
    unexplained = inflation * np.dot(pilot.errors[:2], totals.usual_v)
    ceiling = min(unexplained, design.variance) / totals.usual_v[1]
    return float(max(min(lags.noise_variance(pilot.solution.beta), ceiling), floor))
