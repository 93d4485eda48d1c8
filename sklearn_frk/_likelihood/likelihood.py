"""The interface of the likelihoods, and the exact one for readings with a normal error ε."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

from .._data.design import Design
from .._data.observations import Observations
from .._data.site_index import SiteIndex
from .._linalg import Cholesky, DenseCholesky
from .._model.fine_scale.delta import Accumulator, ErrorCovariance
from .._model.model import Model
from .._solver.derivatives import Derivatives, ErrorScore, restricted_derivatives
from .._solver.solution import Block, Prior, Solution
from .._utils.typing import Matrix

Factorise: TypeAlias = Callable[[Matrix], Cholesky]


class Solved(Protocol):
    """A model solved on some data. Its ``solution`` is that of a normal linear mixed model."""

    @property
    def accumulator(self) -> Accumulator | None:
        """What computed the solution's sufficient statistics; None if the model has no δ."""

    solution: Solution
    value: float  # the log-likelihood, with β and η integrated out

    def derivatives(self, blocks: Sequence[Block], of_errors: bool) -> Derivatives:
        """The derivatives of the value; in the parameters of δ and ε only if ``of_errors``."""

    def posterior(self) -> "Solved":
        """The solution from which to predict, which may be more exact than that of the search."""

    def normal_rows(self) -> tuple[Design, SiteIndex | None]:
        """The design and any training rows of the normal model that has this solution."""


class Solver(Protocol):
    """Solves one model after another on the same data, and reuses what they share."""

    def __call__(self, model: Model, prior: Prior, factorise: Factorise) -> Solved:
        """Solve a model, given its K⁻¹ in ``prior``."""


class GaussianSolver:
    """The solver for normal errors. Its accumulator lasts until b or the local variance change."""

    def __init__(self, observations: Observations) -> None:
        self._stationary = observations
        self._scaled = observations  # by the last model's local variance
        self._last_accumulator: Accumulator | None = None

    def __call__(self, model: Model, prior: Prior, factorise: Factorise) -> "GaussianSolved":
        data = self._scaled
        surface = model.local_variance
        if data.surface is not surface:
            data = self._stationary if surface is None else self._stationary.scaled(surface)
        accumulator = model.accumulator(data, self._last_accumulator, model.has_free_b)
        self._scaled = data
        self._last_accumulator = accumulator
        return GaussianSolved(accumulator, prior, model.errors, factorise, model.bandwidth_names)


class GaussianSolved:
    """The exact solution at one K and one Cov(δ + ε). Its value is the restricted likelihood."""

    def __init__(
        self,
        accumulator: Accumulator,
        prior: Prior,
        errors: ErrorCovariance,
        factorise: Factorise = DenseCholesky,
        bandwidths: Sequence[str] = (),
    ) -> None:
        self.accumulator = accumulator
        self.errors = errors
        self._bandwidths = bandwidths
        data = accumulator.observations
        basis = accumulator.basis
        self.solution = Solution(data, basis, accumulator(errors), prior, factorise)
        self.value = self.solution.restricted

    def derivatives(self, blocks: Sequence[Block], of_errors: bool) -> Derivatives:
        score = self.accumulator.score(self.solution, self.errors) if of_errors else ErrorScore()
        return restricted_derivatives(self.solution, blocks, score, self._bandwidths)

    def posterior(self) -> "GaussianSolved":
        return self

    def normal_rows(self) -> tuple[Design, SiteIndex | None]:
        data = self.accumulator.observations
        return data.design, data.source.site_index
