"""The paper's EM updates of an unstructured K and of σδ²."""

from typing import NamedTuple

import numpy as np

from ..._likelihood.likelihood import GaussianSolved
from ..._linalg import DenseCholesky
from ..._model.fine_scale.fine_scale import ErrorCovariance, Summariser
from ..._solver.solution import Prior, Solution
from ..._utils.workers import SERIAL, Workers
from ..choices.starts import LEAST_VARIANCE
from ..objective import Step


class Outcome(NamedTuple):
    """The last solution, and how it was reached."""

    solved: GaussianSolved
    history: tuple[Step, ...] = ()
    converged: bool = False


def starting_point(summariser: Summariser, noise_variance: float) -> Outcome:
    """Put nine tenths of the variance in K, as a multiple of I, and a tenth in δ."""
    observations, order = summariser.observations, len(summariser.basis.knots)
    variance = observations.design.variance
    K = Prior(np.eye(order) / (0.9 * variance), order * float(np.log(0.9 * variance)))
    errors = ErrorCovariance(0.1 * variance / observations.totals.usual_v[0], noise_variance)
    return Outcome(GaussianSolved(summariser, K, errors))


def em_update(current: GaussianSolved) -> GaussianSolved:
    """Make the paper's two updates, with Σ⁻¹ reduced to order m.

    K ← E[ηη' | y],   σδ² ← σδ² + σδ² (E ‖y − Xβ − Sη‖²_fW − Σf) / n
    """
    solution, errors = current.solution, current.errors
    design, totals = solution.observations.design, solution.observations.totals
    _, misfit = solution.squared_errors(solution.residual, solution.residual)
    fine = errors.fine * (1 + (misfit - solution.statistics.sum_f) / totals.n_sites)
    floor = LEAST_VARIANCE * design.variance / totals.usual_v[0]
    K = _second_moment(solution)
    return GaussianSolved(current.summariser, K, ErrorCovariance(max(fine, floor), errors.noise))


def _second_moment(solution: Solution) -> Prior:
    """K = M⁻¹ + η η' / t, for t fields. The update has rank t, so K need not be inverted."""
    precision, mean = solution.precision, solution.eta / np.sqrt(solution.eta.shape[1])
    if mean.shape[1] > len(mean):  # m columns have the same outer product
        mean = np.asarray(np.linalg.qr(mean.T, mode="r")).T
    pulled = precision @ mean
    core = DenseCholesky(np.eye(mean.shape[1]) + mean.T @ pulled)
    root = pulled @ core.colour(np.eye(mean.shape[1]))
    log_determinant = core.log_determinant - solution.factor.log_determinant
    return Prior(precision - np.dot(root, root.T), log_determinant)


def run_em(start: Outcome, tol: float, max_iter: int, workers: Workers = SERIAL) -> Outcome:
    """Iterate until the history has ``max_iter`` lines, or the gain per ten sites is below ``tol``.

    EM creeps for ever, driving K towards low rank, so the rule is a part of the estimator. It
    watches the ordinary likelihood, which is the one that EM is sure to raise.
    """
    solved, history = start.solved, list(start.history)
    enough = tol * solved.solution.observations.totals.n_sites / 10
    for _ in workers.progress(range(max_iter - len(history)), "EM"):
        try:
            updated = em_update(solved)
        except np.linalg.LinAlgError:  # K is singular to rounding: the limit that EM creeps to
            return Outcome(solved, tuple(history), converged=True)
        gain, solved = updated.solution.log_likelihood - solved.solution.log_likelihood, updated
        history.append(Step(solved.value, solved.errors.fine, solved.solution.basis.b))
        if abs(gain) < enough:
            return Outcome(solved, tuple(history), converged=True)
    return Outcome(solved, tuple(history), converged=False)
