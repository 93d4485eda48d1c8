"""What every term of Sη has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import cast

from ..._basis.bisquare import Basis, Effect, Knots, Resolution
from ..._data.observations import Observations
from ..._data.surface import VarianceSurface
from ..._geometry import Geometry
from ..._solver.solution import Block
from ..._utils.typing import Array, Variances
from ..parameters import Parameter, Scales


class Term(ABC):
    """Some columns of S, whose coefficients are independent of those of the other terms.

    The columns are either bisquares on the term's ``resolutions``, or its own: it is then also an
    ``Effect`` of the basis.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The prefix of its parameters' names."""

    @property
    def resolutions(self) -> Sequence[Resolution]:
        """The knots of its bisquares, if it has any."""
        return ()

    @property
    def is_normalised(self) -> bool:
        """Whether each resolution's part of a row of S sums to one."""
        return False

    @abstractmethod
    def parameters(self, scales: Scales) -> list[Parameter]:
        """Name its parameters, and say where their estimation starts."""

    @abstractmethod
    def block(self, logs: Array, local_variance: VarianceSurface | None) -> Block:
        """Work out its part of K, at the logs of its parameters."""

    @abstractmethod
    def unrepresented(self, basis: Basis, logs: Array, points: Array, local: Array) -> Variances:
        """Give the variance that it has at some points, but that its columns do not carry."""

    def fitted(self, block: Block, rows: Array) -> "Term":
        """Note what prediction will need, from its columns of S at a few usual sites."""
        return self

    def for_data(self, observations: Observations, n_columns: int) -> "Term":
        """Give it columns for other data, beside so many columns of the other terms."""
        return self


def knots_of(geometry: Geometry, terms: Sequence[Term]) -> Knots:
    """Collect the columns of some terms."""
    resolutions = [level for term in terms for level in term.resolutions]
    effects = [cast(Effect, term) for term in terms if not term.resolutions]
    return Knots(geometry, resolutions, any(term.is_normalised for term in terms), effects)
