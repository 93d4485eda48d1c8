"""The hidden process at chosen places, as a linear function of β and η.

At an observed site with fine-scale share f, δ given β and η has mean f (ȳ − x̄'β − s'η) and
variance (1 − f) σδ² v_δ. At a new site f = 0. So at any place the process is

    f ȳ + (x − f x̄)'β + (1 − f) s'η + an independent remainder,

and the paper's kriging mean and KSE are the posterior mean and deviation of this.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg import scale_rows
from .._utils.typing import Array, Sparse
from .posterior import Posterior


@dataclass(frozen=True)
class Targets:
    """offset + on_beta β + on_eta η + remainder, a row for each target."""

    offset: Array
    on_beta: Array
    on_eta: Sparse
    remainder: Array  # its variance

    def mean(self, posterior: Posterior) -> Array:
        """The kriging mean."""
        return np.asarray(self.offset + self.on_beta @ posterior.beta + self.on_eta @ posterior.eta)

    def beta_loadings(self, posterior: Posterior) -> Array:
        """Rows whose inner products are the covariances due to the estimated β."""
        return np.asarray((self.on_beta - self.on_eta @ posterior.coupling) @ posterior.beta_root)

    def smooth_variance(self, posterior: Posterior) -> Array:
        """The variance due to β and η, for targets that are single places."""
        due_to_beta = np.sum(self.beta_loadings(posterior) ** 2, axis=1)
        return np.asarray(posterior.factor.quadratic_forms(self.on_eta) + due_to_beta)


def fine_share(posterior: Posterior, weight: Array, v_fine: Array) -> Array:
    """The share f at sites whose rows have this weight in all."""
    fine = posterior.fine_variance * v_fine * weight
    return np.asarray(fine / np.where(weight > 0, fine + posterior.noise_variance, 1))


def conditioned(
    posterior: Posterior, X: Array, f: Array, site_table: Array, remainder: Array
) -> Targets:
    """The process at rows of X, given the share f and the mean [x̄, ȳ] of the rows at each site."""
    design, p = posterior.design, posterior.design.rank
    regressors = design.regressors(X)
    S = scale_rows(posterior.basis.matrix(points_of(posterior, X)), 1 - f)
    offset = regressors @ design.least_squares + f[:, None] * site_table[:, p:]
    return Targets(offset, regressors - f[:, None] * site_table[:, :p], S, (1 - f) * remainder)


def targets_at(posterior: Posterior, X: Array, v_fine: Array | None) -> Targets:
    """The process at rows of X. Without ``v_fine``, the remainder is left at zero.

    An observed site has one δ, so it keeps the v_δ that it was fitted with.
    """
    design = posterior.design
    f, remainder = np.zeros((2, len(X)))
    site_table = np.zeros((len(X), sum(design.least_squares.shape)))
    if v_fine is not None:
        beyond = posterior.covariance.variance_beyond_knots(
            posterior.basis, points_of(posterior, X)
        )
        remainder = posterior.fine_variance * v_fine + beyond
    if posterior.site_index is not None:
        observed, sites = posterior.site_index.find(design, X[:, design.columns.coordinates])
        f[observed] = fine_share(posterior, sites.weight, sites.v_fine)
        site_table[observed] = sites.table
        remainder[observed] = posterior.fine_variance * sites.v_fine
    return conditioned(posterior, X, f, site_table, remainder)


def points_of(posterior: Posterior, X: Array) -> Array:
    """Where rows of X lie."""
    columns = posterior.design.columns
    return columns.geometry.embed(X[:, columns.coordinates])
