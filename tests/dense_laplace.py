"""Laplace's method with dense matrices, and densities from SciPy."""

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dense import DenseKriging, matern


def log_density(family, y, mean, exposure, dispersion, power):
    if family == "poisson":
        return stats.poisson.logpmf(y, mean)
    if family == "binomial":
        return stats.binom.logpmf(y, exposure, mean / exposure)
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    if family == "gamma":
        return stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * mean)
    rate, count = mean ** (2 - power) / (dispersion * (2 - power)), np.arange(1, 3000)[:, None]
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    amounts = stats.gamma.logpdf(y + (y == 0), count * shape, scale=scale)
    return np.where(y > 0, logsumexp(stats.poisson.logpmf(count, rate) + amounts, axis=0), -rate)


class DenseLaplace(DenseKriging):
    """A fitted model's K, b and dispersion, with all else worked out afresh.

    The last column of X is the exposure.
    """

    def __init__(self, model, X, y, weight):
        self.model, self.X, self.y, self.exposure = model, X[:, :-1], y, X[:, -1]
        self.geometry = model._posterior.design.columns.geometry
        self.dimension, self.in_space = self.geometry.dimension, model.knots_[0].shape[1]
        self.sites = np.unique(X[:, :2], axis=0)[: None if model._posterior.fine_field else 0]
        self.of_delta = np.linalg.inv(self.delta(self.sites, self.sites))
        F, A = self.regressors(self.X), self.design(X)

        gram = F.T * weight @ F / weight.sum()
        leverage = np.sum(F * np.linalg.solve(gram, F.T).T, axis=1)
        prior = block_diag(
            F.T * weight * leverage @ F / weight.sum() / 25, np.linalg.inv(model.K_), self.of_delta
        )
        centre = np.linalg.solve(gram, F.T @ (weight * self.empirical(weight)) / weight.sum())
        self.mode = centre = np.append(centre, np.zeros(len(model.K_) + len(self.sites)))
        for step in range(60):
            f = A @ self.mode
            self.H = prior + A.T * weight * self.information(f) @ A
            gradient = A.T @ (weight * self.score(f)) - prior @ (self.mode - centre)
            self.mode = self.mode + np.linalg.solve(self.H, gradient) * min((step + 1) / 20, 1)

        f, variance = A @ self.mode, np.sum(A * np.linalg.solve(self.H, A.T).T, axis=1)
        slope = (self.information(f + 1e-5) - self.information(f - 1e-5)) / 2e-5
        # The posterior mean, to first order in the third derivatives.
        self.centre = self.mode - np.linalg.solve(self.H, A.T @ (weight * variance * slope)) / 2

        own = model.dispersion_, getattr(model, "power_", None)
        self.log_likelihood = (
            weight @ log_density(model.family, y, self.mean(A @ self.mode), self.exposure, *own)
            - (self.mode - centre) @ prior @ (self.mode - centre) / 2
            + (np.linalg.slogdet(prior)[1] - np.linalg.slogdet(self.H)[1]) / 2
        )

    def design(self, X):
        from_sites = self.delta(X[:, :2], self.sites) @ self.of_delta
        return np.hstack([self.regressors(X[:, :-1]), self.basis(X[:, :-1]), from_sites])

    def delta(self, places, others):
        """The covariance of a correlated δ in the plane, if the model has one."""
        variance, _, fitted = self.model._posterior.model.nugget
        if fitted is None:
            return np.zeros((len(places), len(others)))
        lags = cdist(places, others, "mahalanobis", VI=np.linalg.inv(fitted.anisotropy))
        return variance * matern(lags / fitted.range, fitted.smoothness)

    def empirical(self, weight):
        family, y = self.model.family, self.y
        raised = y + {"gamma": 0, "tweedie": np.average(y, weights=weight) / 10}.get(family, 0.5)
        return np.log(raised / (self.exposure - (y - 0.5) * (family == "binomial")))

    def mean(self, f):
        return self.exposure / ((self.model.family == "binomial") + np.exp(-f))

    def score(self, f):
        """(y − μ) μ' / Var y."""
        mean, dispersion = self.mean(f), self.model.dispersion_
        variance_over_slope = {
            "negative_binomial": 1 + dispersion * mean,
            "gamma": dispersion * mean,
            "tweedie": dispersion * mean ** (getattr(self.model, "power_", 1) - 1),
        }
        return (self.y - mean) / variance_over_slope.get(self.model.family, 1)

    def information(self, f):
        """Minus the score's derivative, by a complex step."""
        return -self.score(f + 1e-20j).imag * 1e20

    def predict(self, X):
        """The latent field's mean and covariance."""
        A = self.design(X)
        places, with_sites = X[:, :2], self.delta(X[:, :2], self.sites)
        rest = self.delta(places, places) - with_sites @ self.of_delta @ with_sites.T
        return A @ self.centre, A @ np.linalg.solve(self.H, A.T) + self.new_stations(X) + rest
