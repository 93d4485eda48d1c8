"""The interface of the fine-scale variation δ, and the paper's white δ.

W is the inverse covariance of δ + ε at the sites, and is diagonal for a white δ. The sites' values
may be readings, or the working values of a family.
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
    """The covariance of δ + ε: two variances, and the correlation of δ unless it is white."""

    fine: float  # σδ²
    noise: float  # σε²
    correlation: Correlation | None = None


class Whitened(NamedTuple):
    """A chunk's rows of Z and S, transformed so that δ + ε is standard normal."""

    sites: Sites
    Z: Array
    S: Sparse
    lags: Array  # the distance to each site's nearest conditioning neighbour; zero for a white δ


class Summariser(Protocol):
    """Computes the sufficient statistics of some sites for one basis, at any Cov(δ + ε)."""

    observations: Observations
    basis: Basis
    with_slopes: bool  # whether the derivatives in b are wanted

    def __call__(self, errors: ErrorCovariance) -> Statistics:
        """The statistics, weighted by the W of these errors."""

    def score(self, solution: Solution, errors: ErrorCovariance) -> ErrorScore:
        """The gradient and the information in the parameters of δ and ε."""

    def reduce_whitened(
        self,
        errors: ErrorCovariance,
        function: Callable[[Whitened], Result],
        combine: Combine[Result],
    ) -> Result:
        """Apply a function to each chunk of AZ and AS, where W = A'A, and combine the results."""

    def whitening(self, errors: ErrorCovariance, is_ordered: bool = True) -> Sparse:
        """The matrix A for which W = A'A.

        Unless ``is_ordered``, each site is conditioned on all its neighbours instead of the earlier
        ones. Row i is then that row of W, divided by √Wᵢᵢ.
        """


class FineScale(Protocol):
    """One kind of δ. Its parameters are ``"delta.variance"``, and those of its correlation."""

    @property
    def radius(self) -> float:
        """The greatest distance in space from a site to a neighbour that it is conditioned on."""

    def correlation(self, values: Mapping[str, float]) -> Correlation | None:
        """The correlation function at these values of the parameters, or None if δ is white."""

    def summariser(
        self, observations: Observations, basis: Basis, with_slopes: bool, last: Summariser | None
    ) -> Summariser:
        """A summariser of the observations, which reuses what it can of ``last``."""


def serves(
    summariser: Summariser, observations: Observations, basis: Basis, with_slopes: bool
) -> bool:
    """Whether a summariser was made for these very data and this basis, with any slopes needed."""
    return (
        summariser.observations is observations
        and summariser.basis.is_same(basis)
        and summariser.with_slopes >= with_slopes
    )
