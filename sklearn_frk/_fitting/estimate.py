"""The penalised log-likelihood, its maximisation by Newton steps, and the resulting posterior."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._data.observations import Observations
from .._kriging.neighbourhoods import spans_of
from .._kriging.posterior import Posterior
from .._likelihood.likelihood import GaussianSolver, Solved, Solver
from .._likelihood.variational import VariationalSolver
from .._linalg import Cholesky, DenseCholesky, block_diagonal
from .._model.fine_scale.delta import Summariser
from .._model.fine_scale.vecchia import CorrelatedSummariser
from .._model.fine_scale.vecchia_in_tiles import TiledSummariser
from .._model.model import Model
from .._parameters import Parameter, penalty
from .._solver.derivatives import Derivatives
from .._solver.solution import Block, Prior, Sparsity
from .._utils.typing import Array, Matrix

_SECANTS = 3  # recent steps whose BFGS updates correct the information matrix
_FLATTEST, _STEEPEST = 0.25, 20  # the factors by which one update may change the curvature
_FASTEST_RATE = 0.1  # the least share of one step's gain that the next is expected to make
_PROBES = 16


class Step(NamedTuple):
    """One line of ``history_``."""

    log_likelihood: float
    fine_scale_variance: float
    b: Array

    @classmethod
    def at(cls, model: Model, log_likelihood: float) -> "Step":
        return cls(log_likelihood, model.errors.fine, model.basis.b)


class Evaluation:
    """A model solved, with the derivatives of its likelihood once they are asked for."""

    def __init__(self, model: Model, blocks: list[Block], solved: Solved) -> None:
        self.model, self.blocks, self.solved = model, blocks, solved
        self._derivatives: dict[bool, Derivatives] = {}

    def serves(self, model: Model) -> bool:
        """Whether this evaluation is valid for a model: it differs only in what is held fixed."""
        own, parts = self.model, ("terms", "fine_scale", "local_variance")
        is_alike = all(getattr(own, part) is getattr(model, part) for part in parts)
        has_slopes = own.has_free_b >= model.has_free_b
        return is_alike and has_slopes and own.values("*") == model.values("*")

    def derivatives(self, free: list[Parameter]) -> tuple[Array, Array]:
        """Return the gradient and the information in the logs of the free parameters."""
        # Derivatives in the parameters of δ and ε can cost passes over the data.
        of_errors = True in self._derivatives or any(p.matches("delta.*", "noise.*") for p in free)
        if of_errors not in self._derivatives:
            self._derivatives[of_errors] = self.solved.derivatives(self.blocks, of_errors)
        return self._derivatives[of_errors].of([parameter.name for parameter in free])


class Point:
    """The penalised log-likelihood at one model, in the logs of its free parameters."""

    def __init__(self, model: Model, evaluation: Evaluation) -> None:
        self.model, self.evaluation, self._free = model, evaluation, model.free()
        self.parameters = np.log([parameter.value for parameter in self._free])
        self._penalty = penalty(self._free)
        self.value = evaluation.solved.value + self._penalty[0]

    @property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the information plus the penalty's curvature."""
        gradient, information = self.evaluation.derivatives(self._free)
        return gradient + self._penalty[1], information + np.diag(self._penalty[2])


class Objective:
    """The penalised log-likelihood on one data set, with its caches and the steps taken."""

    def __init__(self, observations: Observations, tol: float, max_iter: int) -> None:
        self.observations, self.tol, self.max_iter = observations, tol, max_iter
        self.history: list[Step] = []
        self.converged = True
        self.maximiser: Model | None = None  # the last estimate, which needs no further step
        self.latest: Evaluation | None = None
        self._solver: Solver | None = None
        self._sparsity: Sparsity | None = None

    def __call__(self, model: Model) -> Point:
        """Evaluate a model. Once one has a sparse factor, later ones must have the same terms."""
        if self.latest is not None and self.latest.serves(model):
            return Point(model, self.latest)
        blocks = model.blocks()
        precision = block_diagonal([block.precision for block in blocks])
        prior = Prior(precision, sum(block.log_determinant for block in blocks))
        if self._solver is None:
            kind = GaussianSolver if model.observation.is_normal else VariationalSolver
            self._solver = kind(self.observations)
        solved = self._solver(model, prior, partial(self._factorise, model, blocks))
        return Point(model, Evaluation(model, blocks, solved))

    def settle(self, model: Model) -> Point:
        """Evaluate a model, and keep the result for the next stage."""
        if self.latest is not None and not self.latest.serves(model):
            self.latest = None  # its factor may be large
        point = self(model)
        self.latest = point.evaluation
        return point

    def accept(self, point: Point) -> Model:
        self.latest = point.evaluation
        self.history.append(Step.at(point.model, point.evaluation.solved.value))
        return point.model

    def on(self, observations: Observations) -> "Objective":
        """Return the same objective on other data, with an empty history."""
        other = Objective(observations, self.tol, self.max_iter)
        other._sparsity = self._sparsity
        return other

    def take_over(self, sample: "Objective") -> None:
        """Reuse a sample's sparsity pattern, and keep its history if it did not converge."""
        self._sparsity, sample.latest = sample._sparsity, None
        if not sample.converged:
            self.history, self.converged = sample.history, False

    def least_gain(self, model: Model) -> float:
        """The gain at which estimation stops: ``tol`` times max(min(m, n), n / 100, 10)."""
        n_sites = self.observations.totals.n_sites
        return self.tol * max(min(len(model.knots), n_sites), n_sites / 100, 10)

    def _factorise(self, model: Model, blocks: list[Block], matrix: Matrix) -> Cholesky:
        if isinstance(matrix, np.ndarray):
            return DenseCholesky(matrix)
        if self._sparsity is None:
            runs = zip(blocks, model.knots.runs + model.knots.effect_runs, strict=True)
            rows, columns = np.hstack([np.add(block.links, run.start) for block, run in runs])
            radius = model.fine_scale.radius if model.fine_scale else 0
            self._sparsity = Sparsity(rows, columns, radius)
        return self._sparsity.factorise(matrix, model.basis, self.observations.workers)


def estimate(model: Model, objective: Objective, n_steps: int | None = None) -> Model:
    """Return the model with its free parameters maximised, or after at most ``n_steps``."""
    if model is objective.maximiser or not (free := model.free()):
        return model
    names, start = [parameter.name for parameter in free], model

    def evaluate(logs: Array) -> Point:
        return objective(start.at(dict(zip(names, np.exp(logs), strict=True))))

    bounds = np.log([(parameter.lowest, parameter.highest) for parameter in free])
    max_steps = np.array([parameter.max_step for parameter in free])
    enough = objective.least_gain(model)
    # A family's information is only approximate, so its gains may go on falling slowly.
    fastest_rate = _FASTEST_RATE if model.observation.is_normal else 1.0
    steps = ascend(evaluate, objective.settle(model), bounds, max_steps, enough, fastest_rate)
    n_left = max(objective.max_iter - len(objective.history), 0)
    allowed = islice(steps, min(n_left, n_steps or n_left))
    for point in objective.observations.workers.progress(allowed, "REML"):
        model = objective.accept(point)
    objective.converged = len(objective.history) < objective.max_iter
    objective.maximiser = None if n_steps else model
    return model


def ascend(
    evaluate: Callable[[Array], Point],
    point: Point,
    bounds: Array,
    max_steps: Array,
    enough: float,
    fastest_rate: float = 1.0,
) -> Iterator[Point]:
    """Yield improving points, until the next step is expected to gain at most ``enough``.

    That gain is extrapolated from the last two, as at least ``fastest_rate`` times the last one.
    No parameter moves more than its entry of ``max_steps`` in one step.
    """
    radius, last_gain = 1.0, 0.0
    secants: list[tuple[Array, Array]] = []
    gradient, curvature = point.derivatives
    while True:
        model, room = _corrected(curvature, secants), bounds - point.parameters[:, None]
        promise, step = _best_step(gradient, model, room, max_steps * radius)
        candidate = point  # frees a rejected candidate, whose factor may be large
        try:
            candidate = evaluate(point.parameters + step)
            gain = candidate.value - point.value
        except np.linalg.LinAlgError:
            gain = -np.inf

        length = np.abs(step / max_steps).max()
        if gain > 0:
            step, point = candidate.parameters - point.parameters, candidate
            yield point
        expected = max(promise, gain)
        if radius == 1 and promise / 2 < gain < last_gain:  # the quadratic model holds
            expected *= max(gain / last_gain, fastest_rate)
        if expected <= max(enough, 1e-9) or radius < 1e-6:
            return
        last_gain = gain
        if gain > 0:
            previous, (gradient, curvature) = gradient, point.derivatives
            secants = [*secants, (step, previous - gradient)][-_SECANTS:]
        radius = min(2 * radius, 1.0) if gain > 0.25 * promise else length / 2.5


def _corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Apply a damped BFGS update to the curvature for each (step, fall in the gradient)."""
    for step, change in secants:
        expected = curvature @ step
        ratio = step @ change / (step @ expected)
        if ratio < _FLATTEST:  # Powell's damping keeps the update positive definite
            change = expected + (change - expected) * (1 - _FLATTEST) / (1 - ratio)
        if ratio < _STEEPEST:
            curvature = curvature - np.outer(expected, expected) / (step @ expected)
            curvature += np.outer(change, change) / (step @ change)
    return curvature


def _best_step(gradient: Array, curvature: Array, room: Array, limit: Array) -> tuple[float, Array]:
    """Maximise g's − ½ s'Hs over steps s within a box. Return the maximum and the step."""
    strength, axes = np.linalg.eigh(curvature)
    strength = np.sqrt(np.maximum(strength, 1e-12 * strength[-1]))
    root, target = strength[:, None] * axes.T, axes.T @ gradient / strength
    box = np.maximum(room[:, 0], -limit), np.minimum(room[:, 1], limit)
    step = axes @ (target / strength)
    if np.any((step < box[0]) | (step > box[1])):
        step = lsq_linear(root, target, box, method="bvls").x.clip(*box)
    return float(gradient @ step - np.sum((root @ step) ** 2) / 2), step


def condition(model: Model, objective: Objective) -> tuple[Posterior, float]:
    """Return the posterior at the model's parameters, and their log-likelihood."""
    evaluation = objective.settle(model).evaluation
    solved = evaluation.solved.posterior()
    solution, (design, site_index) = solved.solution, solved.normal_rows()

    points, knots = objective.observations.sample.points, model.knots
    rows = model.basis.matrix(points[:: 1 + len(points) // _PROBES]).toarray().T
    parts = zip(model.terms, evaluation.blocks, knots.runs + knots.effect_runs, strict=False)
    terms = tuple(term.fitted(block, rows[run]) for term, block, run in parts)

    posterior = Posterior(
        model.holding("*").replace(terms=terms),
        design,
        solution.prior,
        solution.beta,
        solution.beta_root,
        solution.eta,
        solution.smoothed[:, : len(solution.beta)].copy(),
        solution.precision,
        site_index,
        beta_precision=solution.observations.beta_precision,
    )
    if model.errors.correlation is None:  # otherwise prediction needs a wider pattern
        posterior.cache.put(factor=solution.factor)
        return posterior, solved.value
    return _with_sites(posterior, solved.summariser, objective), solved.value


def _with_sites(
    posterior: Posterior, summariser: Summariser | None, objective: Objective
) -> Posterior:
    """Add what a correlated δ is kriged from: tiles, or the sites if no rows are kept."""
    if isinstance(summariser, TiledSummariser):
        sites, widths = summariser.coarsest()
        n_unkept = objective.observations.totals.n_sites - len(sites)
        posterior = replace(posterior, n_unkept=n_unkept, tiles=summariser.tiles)
    else:
        assert isinstance(summariser, CorrelatedSummariser)
        sites, widths = summariser.ordered.sites, summariser.ordered.ordering.widths
        if posterior.site_index is None and posterior.surface is not None:
            sites = objective.observations.gathered()  # unscaled: kriging applies the surface
    kept_sites = sites if posterior.site_index is None else None
    return replace(posterior, spans=spans_of(sites, widths), kept_sites=kept_sites)
