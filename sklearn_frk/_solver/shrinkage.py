"""The normal prior of the slopes, whose variances are learnt from the rest of the solved model.

A standardised slope has the variance s² w. Its group's scale s maximises the likelihood, by the
fixed-point iteration of MacKay (1992). For the trend and a learner, w is 1. A covariate's w is that
of a variational bound on Student's t, so that weak covariates cannot shrink a strong one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri

from .._data.slopes import COVARIATES, Slopes
from .._utils.typing import Array

DEGREES = 2.0  # of a covariate's Student's t
SCALE_PENALTY = 0.5  # times log(s / s₀) − s / s₀, where s₀ is the standard deviation of y
TOLERANCE = 0.01  # on the change in any log variance
_MOST_ITERATIONS = 1000
_ROUNDING = 1e-12


class SlopePrior(NamedTuple):
    """A prior on the working β, as pseudo-observations of unit variance."""

    rows: Array  # of Z = [X, y]
    log_normaliser: float  # of its density over all the fields
    penalty: float  # of its variances
    stds: Array  # of each regressor's coefficient in the user's units, and NaN where it has none

    def slope_at(self, beta: Array) -> Array:
        """Minus the gradient of the log density of one field."""
        X, y = np.hsplit(self.rows, [len(beta)])
        return np.asarray(X.T @ (X @ beta - y[:, 0]))

    def squared_norm(self, beta: Array) -> float:
        """Minus twice the exponent of the density of one field."""
        return float(np.sum((self.rows @ np.append(beta, -1)) ** 2))


def learn_prior(slopes: Slopes, least_squares: Array, precision: Array, score: Array) -> SlopePrior:
    """The best prior, where the log-likelihood of the working β is β'score − ½ β' precision β."""
    shrunk, flat, loadings, _, means, scales, _ = slopes
    given_shrunk = np.linalg.solve(flat.T @ precision @ flat, flat.T @ precision @ shrunk)
    directions = shrunk - flat @ given_shrunk  # along which the flat part is integrated out
    marginal = directions.T @ precision @ directions
    centre = (loadings @ means)[:, None] - shrunk.T @ least_squares
    # Without noise, rounding can leave the information with negative eigenvalues.
    eigenvalues, axes = np.linalg.eigh(marginal)
    projected = loadings.T @ axes
    information = projected * eigenvalues.clip(min=0) @ projected.T
    information += _ROUNDING * np.diag(information.diagonal())
    gradient = loadings.T @ (directions.T @ score - marginal @ centre)
    variances, penalty = _variances(slopes, information, gradient)

    # QR gives the root of the covariance without squaring the condition of collinear columns.
    (triangle,) = qr(np.sqrt(variances)[:, None] * loadings.T, mode="r")
    root = triangle[: len(loadings)]
    rows = solve_triangular(root, np.hstack([shrunk.T, centre]), trans="T")
    log_determinant = 2 * np.log(np.abs(root.diagonal())).sum()
    log_normaliser = -score.shape[1] * (log_determinant + len(root) * np.log(2 * np.pi)) / 2
    stds = 1 / scales
    stds[np.isfinite(scales)] *= np.sqrt(variances)
    return SlopePrior(rows, float(log_normaliser), penalty, stds)


def _variances(slopes: Slopes, information: Array, gradient: Array) -> tuple[Array, float]:
    """The prior variances of the standardised slopes, and the penalty that they incur."""
    n_fields = gradient.shape[1]
    _, group = np.unique(slopes.groups, return_inverse=True)
    has_tails = slopes.groups == COVARIATES
    shares = np.ones(group.max() + 1)  # (s / s₀)²
    weights = np.ones(len(group))
    for _ in range(_MOST_ITERATIONS):
        relative = shares[group] * weights
        squares, unknown = _posterior(information, gradient, slopes.largest * np.sqrt(relative))
        expected = weights * (squares + n_fields * unknown)
        new_weights = np.where(has_tails, (DEGREES + expected) / (DEGREES + n_fields), 1)
        n_known = n_fields * np.bincount(group, 1 - unknown)
        growth = np.bincount(group, squares) + SCALE_PENALTY
        growth /= n_known + SCALE_PENALTY * np.sqrt(shares)
        changes = np.log(np.append(growth, new_weights / weights))
        if np.abs(changes).max() < TOLERANCE:
            break
        shares = shares * growth
        weights = new_weights
    of_scales = SCALE_PENALTY * np.sum(np.log(shares) / 2 - np.sqrt(shares))
    of_weights = -DEGREES / 2 * np.sum(np.log(weights) + 1 / weights - 1)
    return slopes.largest**2 * shares[group] * weights, float(of_scales + of_weights)


def _posterior(information: Array, gradient: Array, std: Array) -> tuple[Array, Array]:
    """Each slope's squared posterior means, summed, and its variance, over its prior variance."""
    factor, failure = dpotrf(information * np.outer(std, std) + np.eye(len(std)), lower=True)
    if failure:
        raise np.linalg.LinAlgError("The posterior precision of the slopes is not positive.")
    inverse, _ = dtrtri(factor, lower=True)
    means = inverse.T @ (inverse @ (std[:, None] * gradient))
    return np.sum(means**2, axis=1), np.sum(inverse**2, axis=0)
