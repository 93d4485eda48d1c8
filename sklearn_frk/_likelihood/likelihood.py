"""The interface of the likelihoods, and the exact one for readings with a normal error ε."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

from .._data.design import Design
from .._data.site_index import SiteIndex
from .._linalg import Cholesky
from .._model.fine_scale.fine_scale import Summariser
from .._solver.derivatives import Derivatives
from .._solver.solution import Block, Prior, Solution
from .._utils.typing import Matrix

if TYPE_CHECKING:
    from .._model.model import Model

Factorise: TypeAlias = Callable[[Matrix], Cholesky]


class Solved(Protocol):
    """A model solved on some data. Its ``solution`` is that of a normal linear mixed model."""

    @property
    def summariser(self) -> Summariser | None:
        """The summariser that gave the solution's statistics, if one did."""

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

    def __call__(self, model: "Model", prior: Prior, factorise: Factorise) -> Solved:
        """Solve a model, given its K⁻¹ in ``prior``."""
