"""The paper's EM updates of an unstructured K and of σδ²."""

import numpy as np

from ..._covariance.unstructured import Unstructured
from ..._statistics.sufficient import Nugget, Summariser
from ..._utils.workers import SERIAL, Workers
from ..likelihood import Solution
from ..outcome import NUGGET_FLOOR, Outcome, Step


def starting_point(summariser: Summariser, noise_variance: float) -> Outcome:
    """Nine tenths of the variance in K, and a tenth in δ."""
    observations = summariser.observations
    variance = observations.design.variance
    K = Unstructured.identity(len(summariser.basis.knots), 0.9 * variance)
    nugget = Nugget(0.1 * variance / observations.totals.usual_v[0], noise_variance)
    return Outcome(Solution(summariser, K, nugget))


def em_update(current: Solution) -> Solution:
    """The paper's two updates, with Σ⁻¹ reduced to order m.

    K ← E[ηη' | y],   σδ² ← σδ² + σδ² (E ‖y − Xβ − Sη‖²_fW − Σf) / n
    """
    totals, nugget = current.observations.totals, current.nugget
    K = Unstructured.second_moment(current.precision, current.factor.log_determinant, current.eta)
    _, misfit = current.squared_errors(current.residual)
    fine = nugget.fine * (1 + (misfit - current.statistics.sum_f) / totals.n_sites)
    floor = NUGGET_FLOOR * current.observations.design.variance / totals.usual_v[0]
    return Solution(current.summariser, K, Nugget(max(fine, floor), nugget.noise))


def run_em(start: Outcome, tol: float, max_iter: int, workers: Workers = SERIAL) -> Outcome:
    """Iterate until the history has ``max_iter`` lines, or the gain per ten sites is below ``tol``.

    EM creeps for ever, driving K towards low rank, so the rule is a part of the estimator. It
    watches the ordinary likelihood, which is the one that EM is sure to raise.
    """
    solution, history = start.solution, list(start.history)
    enough = tol * solution.observations.totals.n_sites / 10
    for _ in workers.progress(range(max_iter - len(history)), "EM"):
        try:
            updated = em_update(solution)
        except np.linalg.LinAlgError:  # K is singular to rounding: the limit that EM creeps to
            return Outcome(solution, tuple(history), converged=True)
        gain, solution = updated.log_likelihood - solution.log_likelihood, updated
        history.append(Step.at(solution))
        if abs(gain) < enough:
            return Outcome(solution, tuple(history), converged=True)
    return Outcome(solution, tuple(history), converged=False)
