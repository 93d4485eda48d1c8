"""What every term of Sη has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from ..._basis.bisquare import Basis, Effect, Knots, Resolution
from ..._data.columns import RowTerm
from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._data.surface import VarianceSurface
from ..._geometry import Geometry
from ..._solver.solution import Block
from ..._utils.typing import Array, Variances
from ..parameters import Parameter, Scales


class RowsAt(NamedTuple):
    """Dense rows to predict, with where they lie."""

    rows: Rows
    points: Array
    local: Array  # the local variance there


class Term(ABC):
    """Some columns of S, whose coefficients are independent of those of the other terms.

    The columns are of one of three kinds. They may be bisquares on the term's ``resolutions``. They
    may be other functions of the site, and the term is then also an ``Effect`` of the basis. Or
    they may be functions of the whole row, and the term is then also a ``RowTerm``.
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
    def block(self, values: Mapping[str, float], local_variance: VarianceSurface | None) -> Block:
        """The term's block of K, at these values of its parameters."""

    @abstractmethod
    def unrepresented(self, basis: Basis, values: Mapping[str, float], at: RowsAt) -> Variances:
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
    of_rows = [term for term in terms if isinstance(term, RowTerm)]
    effects = [cast(Effect, t) for t in terms if not (t.resolutions or isinstance(t, RowTerm))]
    is_normalised = any(term.is_normalised for term in terms)
    return Knots(geometry, resolutions, is_normalised, effects, tuple(map(len, of_rows)))
