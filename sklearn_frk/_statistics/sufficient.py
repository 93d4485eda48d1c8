"""Sufficient statistics: the only pass over the n sites that estimation makes.

With D = σδ² V_δ + σε² V_ε, W = D⁻¹ and Z = [X, y], the likelihood needs only S'WS, S'WZ and
Z'WZ. They add over chunks, so threads and Dask share this code.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._basis.bisquare import Basis
from .._data.observations import Observations
from .._data.sites import Contrasts, Sites
from .._data.sources import Combine, Result
from .._fine_scale.correlation import Correlation
from .._linalg import scale_rows
from .._utils.typing import Array, Sparse
from .moments import Moments, moments_of


class Nugget(NamedTuple):
    """What Sη leaves: the variances of δ and ε, and the correlation of δ unless it is white."""

    fine: float  # σδ²
    noise: float  # σε²
    correlation: Correlation | None = None


@dataclass(frozen=True)
class Statistics:
    """What the data say at one basis and one nugget.

    ``f = σδ² v_δ / D`` is the fine-scale share of a site's nugget.
    """

    moments: Moments  # weighted by W
    log_determinant: float  # of W⁻¹
    # For a white δ only:
    fine_moments: Moments | float = 0.0  # weighted by fW; or f itself, where all rows have the same
    sum_f: float = 0.0
    sum_f_squared: float = 0.0

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(operator.add, vars(self).values(), vars(other).values()))

    def with_contrasts(self, contrasts: Contrasts, noise: float) -> "Statistics":
        """These statistics of the sites' means, with what repeated rows add to them."""
        if noise == 0 and contrasts.count:
            raise ValueError(
                "noise_variance=0 cannot explain repeated sites whose rows differ. Give a positive "
                "noise_variance, or 'auto' to learn it from their spread."
            )
        if noise == 0 or not contrasts.products.any():
            return self
        added = contrasts.log_determinant + contrasts.count * np.log(noise)
        return replace(
            self,
            moments=replace(self.moments, zz=self.moments.zz + contrasts.products / noise),
            log_determinant=self.log_determinant + added,
        )


class Whitened(NamedTuple):
    """A chunk's rows of Z and S, transformed so that δ + ε is standard normal."""

    sites: Sites
    Z: Array
    S: Sparse
    lags: Array  # to the nearest site that each row is contrasted with; zero for a white δ


class Summariser(Protocol):
    """The statistics of one basis at any nugget."""

    @property
    def observations(self) -> Observations:
        """The data."""

    @property
    def basis(self) -> Basis:
        """S."""

    @property
    def with_slopes(self) -> bool:
        """Whether the derivatives in b are wanted."""

    def __call__(self, nugget: Nugget) -> Statistics:
        """The statistics at a nugget."""


@runtime_checkable
class Whitener(Protocol):
    """A summariser of Gaussian data, which can also give their rows."""

    def reduce_whitened(
        self, nugget: Nugget, function: Callable[[Whitened], Result], combine: Combine[Result]
    ) -> Result:
        """One pass over the whitened rows."""


class WhiteSummariser:
    """The statistics of one basis, for a white δ.

    Where v_ε / v_δ takes few values, W is a multiple of 1 / v_δ within each such stratum. One
    pass then serves every nugget. Otherwise each nugget needs its own.
    """

    def __init__(self, observations: Observations, basis: Basis, with_slopes: bool = False) -> None:
        self.observations, self.basis, self.with_slopes = observations, basis, with_slopes
        self._strata: list[tuple[int, Moments]] | None = None
        ratios = observations.totals.ratios
        if observations.totals.is_stratified:
            summarise = partial(_by_stratum, basis, with_slopes, ratios)
            strata = observations.source.reduce(summarise, _add_strata)
            self._strata = [strata[index] for index in range(len(ratios))]

    def __call__(self, nugget: Nugget) -> Statistics:
        """The statistics at a nugget."""
        totals = self.observations.totals
        contrasts = totals.contrasts
        if self._strata is None:
            summarise = partial(_by_site, self.basis, self.with_slopes, nugget)
            total: Statistics = self.observations.source.reduce(summarise, operator.add)
        else:
            counts, strata = zip(*self._strata, strict=True)
            variance = nugget.fine + nugget.noise * totals.ratios
            f = nugget.fine / variance
            moments = reduce(operator.add, map(operator.mul, strata, 1 / variance))
            fine: Moments | float = float(f[0])
            if len(strata) > 1 or contrasts.count:
                plain = [stratum.without_slopes() for stratum in strata]
                fine = reduce(operator.add, map(operator.mul, plain, f / variance))
            log_determinant = totals.log_v_fine + np.log(variance) @ counts
            total = Statistics(moments, log_determinant, fine, f @ counts, f**2 @ counts)
        return total.with_contrasts(contrasts, nugget.noise)

    def reduce_whitened(
        self, nugget: Nugget, function: Callable[[Whitened], Result], combine: Combine[Result]
    ) -> Result:
        """One pass over the rows of Z and S, each over its nugget's standard deviation."""
        whitened = partial(_on_whitened, self.basis, nugget, function)
        return self.observations.source.reduce(whitened, combine)


def _on_whitened(
    basis: Basis, nugget: Nugget, function: Callable[[Whitened], Result], sites: Sites, _: Contrasts
) -> Result:
    root = (nugget.fine * sites.v_fine + nugget.noise / sites.weight) ** -0.5
    S = scale_rows(sites.nodes.matrices(basis)[0], root)
    return function(Whitened(sites, root[:, None] * sites.table, S, np.zeros(len(sites))))


Strata = dict[int, tuple[int, Moments]]


def _by_stratum(
    basis: Basis, with_slopes: bool, ratios: Array, sites: Sites, _: Contrasts
) -> Strata:
    labels = np.sqrt(ratios[1:] * ratios[:-1]).searchsorted(1 / (sites.weight * sites.v_fine))
    strata = {}
    for label in np.flatnonzero(np.bincount(labels)).tolist():
        members = sites[labels == label] if len(ratios) > 1 else sites
        (moments,) = moments_of(basis, with_slopes, members, [1 / members.v_fine])
        strata[label] = (len(members), moments)
    return strata


def _add_strata(first: Strata, second: Strata) -> Strata:
    total = first | second
    for label in first.keys() & second.keys():
        total[label] = (first[label][0] + second[label][0], first[label][1] + second[label][1])
    return total


def _by_site(
    basis: Basis, with_slopes: bool, nugget: Nugget, sites: Sites, _: Contrasts
) -> Statistics:
    variance = nugget.fine * sites.v_fine + nugget.noise / sites.weight
    f = nugget.fine * sites.v_fine / variance
    moments, fine = moments_of(basis, with_slopes, sites, [1 / variance, f / variance])
    return Statistics(moments, np.log(variance).sum(), fine, f.sum(), float(f @ f))
