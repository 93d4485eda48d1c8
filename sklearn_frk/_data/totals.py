"""Totals over all the sites, which add over chunks."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from .sites import Contrasts, Sites

_MAX_STRATA = 12


@dataclass(frozen=True)
class Totals:
    """Counts and sums that no parameter changes."""

    n_sites: int
    contrasts: Contrasts
    log_v_fine: float
    log_v_noise: float
    root_residual: float  # of the absolute least-squares residuals
    ratios: Array  # the distinct values of v_ε / v_δ, cut short if there are many

    @classmethod
    def of(cls, n_fields: int, sites: Sites, contrasts: Contrasts) -> "Totals":
        """The totals of one chunk."""
        return cls(
            len(sites),
            contrasts,
            float(np.log(sites.v_fine).sum()),
            -float(np.log(sites.weight).sum()),
            float(np.sqrt(np.abs(sites.table[:, -n_fields:])).sum()) / n_fields,
            _distinct(1 / (sites.weight * sites.v_fine)),
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.n_sites + other.n_sites,
            self.contrasts + other.contrasts,
            self.log_v_fine + other.log_v_fine,
            self.log_v_noise + other.log_v_noise,
            self.root_residual + other.root_residual,
            _distinct(np.append(self.ratios, other.ratios)),
        )

    @property
    def n_rows(self) -> int:
        """The number of distinct rows."""
        return self.n_sites + self.contrasts.count

    @property
    def usual_v(self) -> Array:
        """The geometric means of v_δ and v_ε."""
        return np.asarray(np.exp(np.array([self.log_v_fine, self.log_v_noise]) / self.n_sites))

    @property
    def robust_variance(self) -> float:
        """Cressie and Hawkins's variance of the least-squares residuals, unweighted."""
        return (self.root_residual / self.n_sites) ** 4 / 0.457

    @property
    def is_stratified(self) -> bool:
        """Whether v_ε / v_δ takes so few values that each can have statistics of its own."""
        return len(self.ratios) <= _MAX_STRATA

    @property
    def separates_variances(self) -> bool:
        """Whether the likelihood can tell σδ² from σε²."""
        return len(self.ratios) > 1 or self.contrasts.count > 0


def _distinct(ratios: Array) -> Array:
    ratios = np.unique(ratios)
    differs = np.append(True, ratios[1:] > ratios[:-1] * (1 + 1e-12))
    return np.asarray(ratios[differs][: _MAX_STRATA + 1])
