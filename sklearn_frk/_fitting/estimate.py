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
from .._model.fine_scale.delta import Accumulator
from .._model.fine_scale.vecchia import CorrelatedAccumulator
from .._model.fine_scale.vecchia_in_tiles import TiledAccumulator
from .._model.model import Model
from .._model.terms.mesh_field import MeshField
from .._parameters import Parameter, penalty
from .._solver.derivatives import Derivatives
from .._solver.solution import Block, Prior, Sparsity
from .._utils.typing import Array, Matrix

_SECANTS = 3  # recent steps whose BFGS updates correct the information matrix
# The factors by which one update may change the curvature.
_FLATTEST = 0.25
_STEEPEST = 20
_FASTEST_RATE = 0.1  # the least share of one step's gain that the next is expected to make
_PROBES = 16  # sites at which the terms are shown their rows of S
_EDGE_PROBES = 2000  # sites that are checked to lie within the knots
_NEGLIGIBLE_GAIN = 1e-9
# Twice the fall from the maximum to the true parameters is χ², so a smaller gain is within noise.
_NOTABLE_GAIN_PER_PARAMETER = 0.5
# An approximate gradient may promise this many times the gain that is enough, and make none.
_GRADIENT_ERROR = 4
_SHARE_WITH_DISPERSION = 0.25  # of the usual gain at which estimation stops
_LEAST_SIZE_WITH_TERMS = 1500  # times tol
_SMALLEST_RADIUS = 1e-6  # of the trust region, as a share of the longest steps

ALL_SITES = "all sites"


class StalledError(Exception):
    """No step, however short, has made the gain that the gradient promises."""


class Step(NamedTuple):
    """One line of ``history_``. Log-likelihoods are comparable only within a stage."""

    log_likelihood: float
    fine_scale_variance: float
    b: Array
    stage: str

    @classmethod
    def at(cls, model: Model, log_likelihood: float, stage: str) -> "Step":
        return cls(log_likelihood, model.errors.fine, model.basis.b, stage)


class Evaluation:
    """A model solved, with the derivatives of its likelihood once they are asked for."""

    def __init__(self, model: Model, blocks: list[Block], solved: Solved) -> None:
        self.model = model
        self.blocks = blocks
        self.solved = solved
        self._derivatives: Derivatives | None = None
        self._includes_errors = False

    def serves(self, model: Model) -> bool:
        """Whether this evaluation is valid for a model: it differs only in what is held fixed."""
        own = self.model
        is_alike = (
            own.terms is model.terms
            and own.fine_scale is model.fine_scale
            and own.local_variance is model.local_variance
        )
        has_slopes_in_b = own.has_free_b or not model.has_free_b
        return is_alike and has_slopes_in_b and own.values("*") == model.values("*")

    def derivatives(self, free: list[Parameter]) -> tuple[Array, Array]:
        """Return the gradient and the information in the logs of the free parameters."""
        # Derivatives in the parameters of δ and ε can cost passes over the data.
        needs_errors = any(parameter.matches("delta.*", "noise.*") for parameter in free)
        if self._derivatives is None or (needs_errors and not self._includes_errors):
            self._derivatives = self.solved.derivatives(self.blocks, needs_errors)
            self._includes_errors = needs_errors
        return self._derivatives.of([parameter.name for parameter in free])


class Point:
    """The penalised log-likelihood at one model, in the logs of its free parameters."""

    def __init__(self, model: Model, evaluation: Evaluation) -> None:
        self.model = model
        self.evaluation = evaluation
        self._free = model.free()
        self.parameters = np.log([parameter.value for parameter in self._free])
        log_penalty, self._penalty_slope, self._penalty_curvature = penalty(self._free)
        self.value = evaluation.solved.value + log_penalty
        slope_prior = evaluation.solved.solution.slope_prior
        if slope_prior is not None:  # its variances are at their best, and so add no gradient
            self.value += slope_prior.penalty

    @property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the information plus the penalty's curvature."""
        gradient, information = self.evaluation.derivatives(self._free)
        return gradient + self._penalty_slope, information + np.diag(self._penalty_curvature)


class Objective:
    """The penalised log-likelihood on one data set, with its caches and the steps taken.

    ``stage`` names the data in the history. ``known`` is an evaluation that need not be repeated.
    """

    def __init__(
        self,
        observations: Observations,
        tol: float,
        max_iter: int,
        stage: str = ALL_SITES,
        known: Evaluation | None = None,
    ) -> None:
        self.observations = observations
        self._tol = tol
        self._max_iter = max_iter
        self._stage = stage
        self._history: list[Step] = []
        self._maximiser: Model | None = None
        self._has_stalled = False
        self._latest = known
        self._solver: Solver | None = None
        self._sparsity: Sparsity | None = None

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self._history)

    @property
    def n_steps_left(self) -> int:
        return max(self._max_iter - len(self._history), 0)

    @property
    def converged(self) -> bool:
        """Whether no search has run out of steps, and the last one has not stalled."""
        return self.n_steps_left > 0 and not self._has_stalled

    def __call__(self, model: Model) -> Point:
        """Evaluate a model. Once one has a sparse factor, later ones must have the same terms."""
        if self._latest is not None and self._latest.serves(model):
            return Point(model, self._latest)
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
        if self._latest is not None and not self._latest.serves(model):
            self._latest = None  # its factor may be large
        point = self(model)
        self._latest = point.evaluation
        return point

    def maximise(self, model: Model, n_steps: int | None = None, stage: str | None = None) -> Model:
        """Return the model with its free parameters maximised, or after at most ``n_steps``.

        The steps join the history, under the name ``stage`` if one is given.
        """
        free = model.free()
        if model is self._maximiser or not free:
            return model
        names = [parameter.name for parameter in free]

        def evaluate(logs: Array) -> Point:
            return self(model.at(dict(zip(names, np.exp(logs), strict=True))))

        bounds = np.log([(parameter.lowest, parameter.highest) for parameter in free])
        max_steps = np.array([parameter.max_step for parameter in free])
        enough = self._least_gain(model)
        # A family's information is only approximate, so its gains may go on falling slowly.
        fastest_rate = _FASTEST_RATE if model.observation.is_normal else 1.0
        points = ascend(evaluate, self.settle(model), bounds, max_steps, enough, fastest_rate)
        n_allowed = self.n_steps_left if n_steps is None else min(n_steps, self.n_steps_left)
        stage = stage or self._stage_of(model)
        best = model
        self._has_stalled = False
        try:
            for point in self.observations.workers.progress(islice(points, n_allowed), "REML"):
                best = point.model
                self._latest = point.evaluation
                self._history.append(Step.at(best, point.evaluation.solved.value, stage))
        except StalledError:
            self._has_stalled = True
        self._maximiser = best if n_steps is None else None
        return best

    def maximise_afresh(self, model: Model) -> Model:
        """Maximise with a new history, and so with all of ``max_iter``. The caches are kept."""
        self._history = []
        return self.maximise(model)

    def on(self, observations: Observations, stage: str = ALL_SITES) -> "Objective":
        """Return the same objective on other data, with an empty history."""
        other = Objective(observations, self._tol, self._max_iter, stage)
        other._sparsity = self._sparsity
        return other

    def take_over(self, sample: "Objective") -> None:
        """Reuse a sample's sparsity pattern, and keep its history if it did not converge."""
        self._sparsity = sample._sparsity
        sample._latest = None  # its factor may be large
        self._has_stalled = sample._has_stalled
        if not sample.n_steps_left:
            self._history = list(sample.history)

    def _stage_of(self, model: Model) -> str:
        if model.local_variance is None:
            return self._stage
        return "local variance" if self._stage == ALL_SITES else f"{self._stage}, local variance"

    def _least_gain(self, model: Model) -> float:
        """The gain at which estimation stops."""
        n_sites = self.observations.totals.n_sites
        n_knots = min(len(model.knots), n_sites)
        # Terms and δ can stand in for each other, along ridges that no prediction shows.
        if n_knots and model.observation.is_normal:
            return self._tol * max(2 * n_knots, n_sites / 100, _LEAST_SIZE_WITH_TERMS)
        # A dispersion and δ can too, but the standard errors show which of them is taken.
        share = _SHARE_WITH_DISPERSION if model.free("family.*") else 1.0
        return share * self._tol * max(n_knots, n_sites / 100, 10)

    def _factorise(self, model: Model, blocks: list[Block], matrix: Matrix) -> Cholesky:
        if isinstance(matrix, np.ndarray):
            return DenseCholesky(matrix)
        if self._sparsity is None:
            runs = zip(blocks, model.knots.runs + model.knots.effect_runs, strict=True)
            rows, columns = np.hstack([np.add(block.links, run.start) for block, run in runs])
            radius = model.fine_scale.radius if model.fine_scale else 0
            self._sparsity = Sparsity(rows, columns, radius)
        return self._sparsity.factorise(matrix, model.basis, self.observations.workers)


class Estimate(NamedTuple):
    """An estimated model, the objective on which to condition it, and how it was reached."""

    model: Model
    objective: Objective
    history: tuple[Step, ...]
    converged: bool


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
    No parameter moves more than its entry of ``max_steps`` in one step. Raise a StalledError if
    the steps shrink to nothing while a notable gain is promised.
    """
    radius = 1.0  # of the trust region, as a share of ``max_steps``
    last_gain = 0.0
    secants: list[tuple[Array, Array]] = []
    gradient, curvature = point.derivatives
    while True:
        corrected = _bfgs_updated(curvature, secants)
        room = bounds - point.parameters[:, None]
        promise, step = _best_step(gradient, corrected, room, max_steps * radius)
        candidate = point  # frees a rejected candidate, whose factor may be large
        try:
            candidate = evaluate(point.parameters + step)
            gain = candidate.value - point.value
        except np.linalg.LinAlgError:
            gain = -np.inf

        length = np.abs(step / max_steps).max()
        if gain > 0:
            step = candidate.parameters - point.parameters
            point = candidate
            yield point
        expected = max(promise, gain) / radius  # a shortened step shows only part of the gain
        if radius == 1 and promise / 2 < gain < last_gain:  # the quadratic model holds
            expected *= max(gain / last_gain, fastest_rate)
        if expected <= max(enough, _NEGLIGIBLE_GAIN):
            return
        if gain <= 0 or radius < _SMALLEST_RADIUS:
            reachable, _ = _best_step(gradient, corrected, room, max_steps)
            if reachable <= _GRADIENT_ERROR * enough:
                return
            if radius < _SMALLEST_RADIUS:
                if reachable > _NOTABLE_GAIN_PER_PARAMETER * len(gradient):
                    raise StalledError
                return
        last_gain = gain
        if gain > 0:
            previous = gradient
            gradient, curvature = point.derivatives
            secants = [*secants, (step, previous - gradient)][-_SECANTS:]
        # The region grows if the step gained a fair share of its promise, and otherwise shrinks.
        radius = min(2 * radius, 1.0) if gain > 0.25 * promise else length / 2.5


def _bfgs_updated(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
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
    eigenvalues, axes = np.linalg.eigh(curvature)
    singular_values = np.sqrt(np.maximum(eigenvalues, 1e-12 * eigenvalues[-1]))
    # With H = R'R, this is the least-squares problem R s ≈ R'⁻¹ g.
    root = singular_values[:, None] * axes.T
    target = axes.T @ gradient / singular_values
    lower = np.maximum(room[:, 0], -limit)
    upper = np.minimum(room[:, 1], limit)
    step = axes @ (target / singular_values)
    if np.any((step < lower) | (step > upper)):
        step = lsq_linear(root, target, (lower, upper), method="bvls").x.clip(lower, upper)
    return float(gradient @ step - np.sum((root @ step) ** 2) / 2), step


def condition(model: Model, objective: Objective) -> tuple[Posterior, float]:
    """Return the posterior at the model's parameters, and their log-likelihood."""
    evaluation = objective.settle(model).evaluation
    solved = evaluation.solved.posterior()
    solution = solved.solution
    design, site_index = solved.normal_rows()
    slope_stds = None
    if solution.slope_prior is not None:
        slope_stds = solution.slope_prior.stds
        design = design.under_prior(slope_stds)

    points = objective.observations.sample.points
    knots = model.knots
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
        slope_stds=slope_stds,
        ranges_beyond=_ranges_beyond(model, objective.observations),
    )
    if model.errors.correlation is None:  # otherwise prediction needs a wider pattern
        posterior.cache.put(factor=solution.factor)
        return posterior, solved.value
    return _with_sites(posterior, solved.accumulator, objective), solved.value


def _ranges_beyond(model: Model, data: Observations) -> tuple[float, ...]:
    """The range of each lattice's field, or 0 if the fit has had sites where that tapers off."""
    if not model.knots.normalised:
        return ()
    points = data.spatial_footprint.points
    points = points[:: 1 + len(points) // _EDGE_PROBES]
    fields = [term for term in model.terms if isinstance(term, MeshField)]
    return tuple(
        0.0 if model.basis.lost_share(field.level, points).any() else model[f"{field.name}.range"]
        for field in fields
    )


def _with_sites(
    posterior: Posterior, accumulator: Accumulator | None, objective: Objective
) -> Posterior:
    """Add what a correlated δ is kriged from: tiles, or the sites if no rows are kept."""
    if isinstance(accumulator, TiledAccumulator):
        sites, widths = accumulator.coarsest()
        n_unkept = objective.observations.totals.n_sites - len(sites)
        posterior = replace(posterior, n_unkept=n_unkept, tiles=accumulator.tiles)
    else:
        assert isinstance(accumulator, CorrelatedAccumulator)
        sites = accumulator.ordered.sites
        widths = accumulator.ordered.ordering.widths
        if posterior.site_index is None and posterior.surface is not None:
            sites = objective.observations.gathered()  # unscaled: kriging applies the surface
    kept_sites = sites if posterior.site_index is None else None
    return replace(posterior, spans=spans_of(sites, widths), kept_sites=kept_sites)
