"""The interface of the terms of Sη, and the paper's own term, whose K is unstructured."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from ..._basis.bisquare import Basis, Effect, Knots, Resolution
from ..._data.columns import RowTerm
from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._data.surface import VarianceSurface
from ..._geometry import Geometry
from ..._parameters import Parameter, Scales, Values
from ..._solver.solution import Block, Prior
from ..._utils.typing import Array, Variances


class RowsAt(NamedTuple):
    """Dense target rows, with their points."""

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
        """The prefix of the names of the term's parameters."""

    @property
    def resolutions(self) -> Sequence[Resolution]:
        """The knots of the term's bisquares, if it has any."""
        return ()

    @property
    def is_normalised(self) -> bool:
        """Whether each resolution's part of a row of S sums to one."""
        return False

    @abstractmethod
    def parameters(self, scales: Scales) -> list[Parameter]:
        """The term's parameters, at their starting values."""

    @abstractmethod
    def block(self, values: Values, local_variance: VarianceSurface | None) -> Block:
        """The term's diagonal block of K⁻¹, with its derivatives, at these parameter values."""

    @abstractmethod
    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        """The part of the term's variance at some targets that its columns of S do not carry."""

    def fitted(self, block: Block, rows: Array) -> "Term":
        """The term as prediction needs it. ``rows`` holds its part of S' at a few sites."""
        return self

    def for_data(self, observations: Observations, n_columns: int) -> "Term":
        """The term with columns for other data, where the other terms have ``n_columns``."""
        return self


def knots_of(geometry: Geometry, terms: Sequence[Term]) -> Knots:
    """The columns of S of all the terms together."""
    resolutions = [level for term in terms for level in term.resolutions]
    of_rows = [term for term in terms if isinstance(term, RowTerm)]
    effects = [cast(Effect, t) for t in terms if not (t.resolutions or isinstance(t, RowTerm))]
    is_normalised = any(term.is_normalised for term in terms)
    return Knots(
        geometry, resolutions, is_normalised, effects, tuple(term.reach for term in of_rows)
    )


@dataclass(frozen=True)
class Unstructured(Term):
    """Bisquares whose K is any positive definite matrix, which EM estimates whole."""

    levels: Sequence[Resolution]
    precision: Array
    log_determinant: float

    name = "unstructured"

    @property
    def resolutions(self) -> Sequence[Resolution]:
        return self.levels

    def parameters(self, scales: Scales) -> list[Parameter]:
        return []

    def block(self, values: Values, local_variance: VarianceSurface | None) -> Block:
        return cast(Block, Prior(self.precision, self.log_determinant))

    def unrepresented(self, basis: Basis, values: Values, at: RowsAt) -> Variances:
        return {}
