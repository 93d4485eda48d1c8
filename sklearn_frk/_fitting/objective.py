"""The penalised likelihood of any model on one set of data."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.observations import Observations
from .._likelihood.likelihood import GaussianSolver, Solved, Solver
from .._likelihood.variational import VariationalSolver
from .._linalg import Cholesky, DenseCholesky, block_diagonal
from .._model.model import Model
from .._model.parameters import Parameter, penalty
from .._solver.derivatives import Derivatives
from .._solver.solution import Block, Prior, Sparsity
from .._utils.typing import Array, Matrix


class Step(NamedTuple):
    """One line of ``history_``."""

    log_likelihood: float
    fine_scale_variance: float
    b: Array

    @classmethod
    def at(cls, model: Model, log_likelihood: float) -> "Step":
        """Make the line for a model."""
        return cls(log_likelihood, model.errors.fine, model.basis.b)


class Evaluation:
    """A model solved, with the derivatives of its likelihood once they are asked for."""

    def __init__(self, model: Model, blocks: list[Block], solved: Solved) -> None:
        self.model, self.blocks, self.solved = model, blocks, solved
        self._derivatives: dict[bool, Derivatives] = {}

    def serves(self, model: Model) -> bool:
        """Whether a model differs from this one only in which parameters it holds."""
        own, parts = self.model, ("terms", "fine_scale", "local_variance")
        return (
            all(getattr(own, part) is getattr(model, part) for part in parts)
            and own.values("*") == model.values("*")
            and own.has_free_b >= model.has_free_b
        )

    def derivatives(self, free: list[Parameter]) -> tuple[Array, Array]:
        """Give the gradient and the information, in the logs of some parameters."""
        # Those of δ and ε can cost passes over the data.
        of_errors = True in self._derivatives or any(p.matches("delta.*", "noise.*") for p in free)
        if of_errors not in self._derivatives:
            self._derivatives[of_errors] = self.solved.derivatives(self.blocks, of_errors)
        return self._derivatives[of_errors].of([parameter.name for parameter in free])


class Point:
    """The objective as Newton's method sees it: a function of the free parameters' logs."""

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
    """It keeps what successive models share, and the steps that have been taken."""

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
        """Note a step."""
        self.latest = point.evaluation
        self.history.append(Step.at(point.model, point.evaluation.solved.value))
        return point.model

    def on(self, observations: Observations) -> "Objective":
        """Give the same objective on other data, with a history of its own."""
        other = Objective(observations, self.tol, self.max_iter)
        other._sparsity = self._sparsity
        return other

    def take_over(self, sample: "Objective") -> None:
        """Go on from the work on a sample."""
        self._sparsity, sample.latest = sample._sparsity, None
        if not sample.converged:
            self.history, self.converged = sample.history, False

    def least_gain(self, model: Model) -> float:
        """Give the gain below which estimation stops: ``tol`` for each knot or hundred sites."""
        n_sites = self.observations.totals.n_sites
        return self.tol * max(min(len(model.knots), n_sites), n_sites / 100, 10)

    def _factorise(self, model: Model, blocks: list[Block], matrix: Matrix) -> Cholesky:
        if isinstance(matrix, np.ndarray):
            return DenseCholesky(matrix)
        if self._sparsity is None:
            runs = zip(blocks, model.knots.runs + model.knots.effect_runs, strict=True)
            rows, columns = np.hstack([np.add(block.links, run.start) for block, run in runs])
            self._sparsity = Sparsity(
                rows, columns, model.fine_scale.radius if model.fine_scale else 0
            )
        return self._sparsity.factorise(matrix, model.basis, self.observations.workers)
