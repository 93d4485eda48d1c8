"""What a white δ and a correlated one have in common.

Each is given sites with values and weights. It knows neither whether those are readings or the
working values of another likelihood, nor where their rows are kept.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._data.sources import Combine, Result
from ..._solver.derivatives import ErrorScore
from ..._solver.solution import Solution
from ..._solver.statistics import Statistics
from ..._utils.typing import Array, Sparse
from .correlation import Correlation

# The first parameters in every score of δ + ε. Any others of δ follow them.
ERROR_VARIANCES = ("delta.variance", "noise.variance")


class ErrorCovariance(NamedTuple):
    """What Sη leaves: the variances of δ and ε, and the correlation of δ unless it is white."""

    fine: float  # σδ²
    noise: float  # σε²
    correlation: Correlation | None = None


class Whitened(NamedTuple):
    """A chunk's rows of Z and S, transformed so that δ + ε is standard normal."""

    sites: Sites
    Z: Array
    S: Sparse
    lags: Array  # to the nearest site that each row is contrasted with; zero for a white δ


class Summariser(Protocol):
    """The passes over some sites that one basis calls for, at any nugget."""

    observations: Observations
    basis: Basis
    with_slopes: bool  # whether the derivatives in b are wanted

    def __call__(self, errors: ErrorCovariance) -> Statistics:
        """Give the statistics at a nugget."""

    def score(self, solution: Solution, errors: ErrorCovariance) -> ErrorScore:
        """Give the part of δ + ε in the derivatives."""

    def reduce_whitened(
        self,
        errors: ErrorCovariance,
        function: Callable[[Whitened], Result],
        combine: Combine[Result],
    ) -> Result:
        """Make one pass over the whitened rows."""

    def whitening(self, errors: ErrorCovariance, is_ordered: bool = True) -> Sparse:
        """Give the whole matrix A for which W = A'A.

        Unless ``is_ordered``, a row contrasts a site with all those around it instead of with the
        earlier ones. It is then that row of W, over the root of its diagonal entry.
        """


class FineScale(Protocol):
    """One kind of δ. Its parameters are ``"delta.variance"``, and those of its correlation."""

    @property
    def radius(self) -> float:
        """How far off the sites lie that a site is contrasted with, at most."""

    def correlation(self, values: Mapping[str, float]) -> Correlation | None:
        """Give its correlation at these values of its parameters, unless it is white."""

    def summariser(
        self, observations: Observations, basis: Basis, with_slopes: bool, last: Summariser | None
    ) -> Summariser:
        """Prepare the passes, and reuse what still holds of the last ones over the same sites."""


def serves(
    summariser: Summariser, observations: Observations, basis: Basis, with_slopes: bool
) -> bool:
    """Whether a summariser was made for these very data, and for the same basis."""
    return (
        summariser.observations is observations
        and summariser.basis.is_same(basis)
        and summariser.with_slopes >= with_slopes
    )
