"""The interfaces that every kind of δ implements, and the paper's white δ with its accumulator.

W is the inverse covariance of δ + ε at the sites, and is diagonal for a white δ. The sites' values
may be readings, or the working values of a family.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ..._basis.bisquare import Basis
from ..._data.observations import Observations
from ..._data.sites import Contrasts, Sites
from ..._data.sources import Combine, Result
from ..._linalg import scale_rows
from ..._parameters import Values
from ..._solver.derivatives import ErrorScore
from ..._solver.solution import Solution
from ..._solver.statistics import Moments, Statistics, moments_of
from ..._utils.typing import Array, Sparse
from .matern_correlation import Correlation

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


OnWhitened: TypeAlias = Callable[[Whitened], Result]


class Accumulator(Protocol):
    """Computes the sufficient statistics of some sites for one basis, at any Cov(δ + ε)."""

    observations: Observations
    basis: Basis
    with_slopes: bool  # whether the derivatives in b are wanted

    def __call__(self, errors: ErrorCovariance) -> Statistics:
        """The statistics, weighted by the W of these errors."""

    def score(self, solution: Solution, errors: ErrorCovariance) -> ErrorScore:
        """The gradient and the information in the parameters of δ and ε."""

    def reduce_whitened(
        self, errors: ErrorCovariance, function: OnWhitened[Result], combine: Combine[Result]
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

    def correlation(self, values: Values) -> Correlation | None:
        """The correlation function at these values of the parameters, or None if δ is white."""

    def accumulator(
        self, observations: Observations, basis: Basis, with_slopes: bool, last: Accumulator | None
    ) -> Accumulator:
        """An accumulator of the observations, which reuses what it can of ``last``."""


def serves(
    accumulator: Accumulator, observations: Observations, basis: Basis, with_slopes: bool
) -> bool:
    """Whether an accumulator was made for these very data and this basis, with any slopes."""
    is_same = accumulator.observations is observations and accumulator.basis.is_same(basis)
    return is_same and (accumulator.with_slopes or not with_slopes)


@dataclass(frozen=True)
class WhiteFineScale:
    """A δ that is independent from site to site, whose one parameter is a variance."""

    radius = 0.0

    def correlation(self, values: Values) -> None:
        return None

    def accumulator(
        self, observations: Observations, basis: Basis, with_slopes: bool, last: Accumulator | None
    ) -> Accumulator:
        if isinstance(last, WhiteAccumulator) and serves(last, observations, basis, with_slopes):
            return last
        return WhiteAccumulator(observations, basis, with_slopes)


class WhiteAccumulator:
    """The statistics of one basis, for a white δ.

    Where v_ε / v_δ takes few values, W is a multiple of 1 / v_δ within each such stratum. One pass
    over the sites then serves all values of σδ² and σε². Otherwise each pair needs its own.
    """

    def __init__(self, observations: Observations, basis: Basis, with_slopes: bool = False) -> None:
        self.observations = observations
        self.basis = basis
        self.with_slopes = with_slopes
        self._strata: list[tuple[int, Moments]] | None = None
        ratios = observations.totals.ratios
        if observations.totals.is_stratified:
            summarise = partial(_by_stratum, basis, with_slopes, ratios)
            strata = observations.source.reduce(summarise, _add_strata)
            self._strata = [strata[index] for index in range(len(ratios))]

    def __call__(self, errors: ErrorCovariance) -> Statistics:
        totals = self.observations.totals
        contrasts = totals.contrasts
        if self._strata is None:
            summarise = partial(_by_site, self.basis, self.with_slopes, errors)
            total: Statistics = self.observations.source.reduce(summarise, operator.add)
        else:
            counts, strata = zip(*self._strata, strict=True)
            variance = errors.fine + errors.noise * totals.ratios
            f = errors.fine / variance
            moments = reduce(operator.add, map(operator.mul, strata, 1 / variance))
            fine: Moments | float = float(f[0])
            if len(strata) > 1 or contrasts.count:
                plain = [stratum.without_slopes() for stratum in strata]
                fine = reduce(operator.add, map(operator.mul, plain, f / variance))
            log_determinant = totals.log_v_fine + np.log(variance) @ counts
            total = Statistics(moments, log_determinant, fine, f @ counts, f**2 @ counts)
        return total.with_contrasts(contrasts, errors.noise, self.basis)

    def score(self, solution: Solution, errors: ErrorCovariance) -> ErrorScore:
        statistics = solution.statistics
        n_rows = self.observations.totals.n_rows
        misfit, fine_misfit = solution.squared_errors(solution.left, solution.right)
        by_fine = (fine_misfit - statistics.sum_f) / 2
        # u for the two variances is f e and (1 − f) e. The mean of f gives multiples of e; what
        # varies about it is nearly orthogonal to every other u.
        mean_f = statistics.sum_f / n_rows
        shares = np.array([[mean_f], [1 - mean_f]])
        variation = max(statistics.sum_f_squared - n_rows * mean_f**2, 0)
        return ErrorScore(
            ERROR_VARIANCES,
            np.array([by_fine, (misfit - n_rows) / 2 - by_fine]),
            variation / 2 * np.array([[1, -1], [-1, 1]]),
            -solution.eta[:, None] * shares,
            solution.residual[:, None] * shares,
        )

    def whitening(self, errors: ErrorCovariance, is_ordered: bool = True) -> Sparse:
        return sparse.diags_array(_variances(errors, self.observations.gathered()) ** -0.5).tocsr()

    def reduce_whitened(
        self, errors: ErrorCovariance, function: OnWhitened[Result], combine: Combine[Result]
    ) -> Result:
        whitened = partial(_on_whitened, self.basis, errors, function)
        return self.observations.source.reduce(whitened, combine)


def _variances(errors: ErrorCovariance, sites: Sites) -> Array:
    """The variance of δ + ε at each site."""
    return errors.fine * sites.v_fine + errors.noise / sites.weight


def _on_whitened(
    basis: Basis, errors: ErrorCovariance, function: OnWhitened[Result], sites: Sites, _: Contrasts
) -> Result:
    root = _variances(errors, sites) ** -0.5
    S = scale_rows(sites.nodes.matrices(basis)[0], root)
    return function(Whitened(sites, root[:, None] * sites.table, S, np.zeros(len(sites))))


Strata = dict[int, tuple[int, Moments]]  # the number of sites in each stratum, and their moments


def _by_stratum(
    basis: Basis, with_slopes: bool, ratios: Array, sites: Sites, _: Contrasts
) -> Strata:
    """A chunk's strata, where each site joins that of the nearest of the ``ratios`` v_ε / v_δ."""
    borders = np.sqrt(ratios[1:] * ratios[:-1])
    labels = borders.searchsorted(1 / (sites.weight * sites.v_fine))
    strata = {}
    for label in np.flatnonzero(np.bincount(labels)).tolist():
        members = sites[labels == label] if len(ratios) > 1 else sites
        (moments,) = moments_of(basis, with_slopes, members, [1 / members.v_fine])
        strata[label] = (len(members), moments)
    return strata


def _add_strata(first: Strata, second: Strata) -> Strata:
    total = first | second
    for label in first.keys() & second.keys():
        first_count, first_moments = first[label]
        second_count, second_moments = second[label]
        total[label] = (first_count + second_count, first_moments + second_moments)
    return total


def _by_site(
    basis: Basis, with_slopes: bool, errors: ErrorCovariance, sites: Sites, _: Contrasts
) -> Statistics:
    """A chunk's statistics, with each site weighted by its own variance."""
    variance = _variances(errors, sites)
    f = errors.fine * sites.v_fine / variance
    moments, fine = moments_of(basis, with_slopes, sites, [1 / variance, f / variance])
    return Statistics(moments, np.log(variance).sum(), fine, f.sum(), float(f @ f))
