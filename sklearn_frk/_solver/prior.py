"""K, the prior covariance of η, which is kept as its inverse."""

from dataclasses import dataclass
from typing import Protocol

from .._linalg import Cholesky
from .._utils.typing import Array, Matrix


@dataclass(frozen=True)
class Prior:
    """K⁻¹ and log |K|, which are what the identities of Woodbury and Sylvester need."""

    precision: Matrix
    log_determinant: float


class Block(Protocol):
    """One term's part of K, at some values of that term's parameters."""

    precision: Matrix
    log_determinant: float

    @property
    def links(self) -> tuple[Array, Array]:
        """The rows and columns at which the precision or its derivatives may not be zero."""

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        """The gradient of E log p(η), where E ηη' = M⁻¹ + left right'.

        ``posterior`` factors M, in which this block's unknowns start at ``offset``.
        """

    def responses(self, mean: Array) -> Array:
        """∂K K⁻¹ mean for each parameter, in shape (knots, parameters, fields)."""
