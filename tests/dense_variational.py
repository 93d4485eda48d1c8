"""The nearest normal distribution to a posterior, with n × n matrices and densities from SciPy."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, roots_hermitenorm

from dense import DenseKriging

NODES, WEIGHTS = roots_hermitenorm(50)


def log_density(family, y, mean, exposure, dispersion, power):
    if family == "poisson":
        return stats.poisson.logpmf(y, mean)
    if family == "binomial":
        return stats.binom.logpmf(y, exposure, mean / exposure)
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    if family == "gamma":
        return stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * mean)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    count = np.arange(1, 3000)[:, None]
    shape = (2 - power) / (power - 1)
    scale = dispersion * (power - 1) * mean ** (power - 1)
    amounts = stats.gamma.logpdf(y + (y == 0), count * shape, scale=scale)
    return np.where(y > 0, logsumexp(stats.poisson.logpmf(count, rate) + amounts, axis=0), -rate)


class DenseVariational(DenseKriging):
    """A fitted model's covariance and dispersion, with all else worked out afresh.

    The last column of X is the exposure. Areas are given as X at their nodes, with the matrix that
    averages over those, and their offsets.
    """

    def __init__(self, model, X, y, weight, averaging=None, offsets=0):
        if np.any(weight % 1):  # such weights count no readings
            weight = weight / weight.mean()
        self.averaging = np.eye(len(X)) if averaging is None else averaging
        self.model, self.X, self.y, self.exposure = model, X[:, :-1], y, self.averaging @ X[:, -1]
        self.geometry = model._posterior.design.columns.geometry
        self.dimension, self.in_space = self.geometry.dimension, self.geometry.space.dimension
        self.K, F = model.K_, self.averaging @ self.regressors(self.X)

        gram = F.T * weight @ F / weight.sum()
        leverage = np.sum(F * np.linalg.solve(gram, F.T).T, axis=1)
        weak = F.T * weight * leverage @ F / weight.sum() / 25
        trend = F * np.isin(np.arange(F.shape[1]), 1 + np.arange(self.dimension))
        self.of_beta = np.linalg.inv(weak + np.cov(trend.T, aweights=weight, ddof=0) / 0.25)
        fitted = np.linalg.solve(gram, F.T @ (weight * self.empirical(weight)) / weight.sum())
        self.beta = self.of_beta @ weak @ fitted
        # The learnt prior of the slopes is a further factor, whose integral is part of the bound.
        precisions, _ = self.slope_prior()
        shrunk = np.flatnonzero(precisions)
        weak_spread = self.of_beta[np.ix_(shrunk, shrunk)]
        spread = weak_spread + np.diag(1 / precisions[shrunk])
        of_slopes = np.linalg.slogdet(weak_spread)[1] / 2 - np.linalg.slogdet(spread)[1] / 2
        of_slopes -= self.beta[shrunk] @ np.linalg.solve(spread, self.beta[shrunk]) / 2
        self.of_beta = np.linalg.inv(np.linalg.inv(self.of_beta) + np.diag(precisions))
        self.beta = self.of_beta @ weak @ fitted

        C = self.averaging @ self.prior(self.X, self.X) @ self.averaging.T
        centre = F @ self.beta + offsets
        m = self.empirical(weight)
        v = np.zeros(len(y))
        for _ in range(150):
            W = weight * self.expected(self.information, m, v)
            self.inverse = np.linalg.inv(C + np.diag(1 / W))
            self.pull = self.inverse @ (m - centre + weight * self.expected(self.score, m, v) / W)
            m = (m + centre + C @ self.pull) / 2
            v = (v + np.diag(C - C @ self.inverse @ C)) / 2
        # Without its own working value, a row's field has this mean and variance.
        self.left_out = m - self.pull / (1 / v - W), 1 / (1 / v - W)

        own = model.dispersion_, getattr(model, "power_", None)
        density = self.expected(
            lambda f: log_density(model.family, y, self.mean(f), self.exposure, *own), m, v
        )
        divergence = (
            self.pull @ C @ self.pull - W @ v + np.linalg.slogdet(np.eye(len(y)) + C * W)[1]
        )
        self.log_likelihood = weight @ density - divergence / 2 + of_slopes

    def expected(self, function, mean, variance):
        values = [function(mean + z * np.sqrt(variance)) for z in NODES[np.abs(NODES) < 9]]
        return WEIGHTS[np.abs(NODES) < 9] @ values / WEIGHTS.sum()

    def prior(self, X, other):
        """The covariance of the latent field, β's part included."""
        fine = self.fine_covariance(X, np.ones(len(X)), other, np.ones(len(other)))
        return (
            self.regressors(X) @ self.of_beta @ self.regressors(other).T
            + self.basis(X) @ self.K @ self.basis(other).T
            + self.model.fine_scale_variance_ * fine
        )

    def empirical(self, weight):
        family = self.model.family
        y = self.y
        raised = y + {"gamma": 0, "tweedie": np.average(y, weights=weight) / 10}.get(family, 0.5)
        return np.log(raised / (self.exposure - (y - 0.5) * (family == "binomial")))

    def mean(self, f):
        return self.exposure / ((self.model.family == "binomial") + np.exp(-f))

    def score(self, f):
        """(y − μ) μ' / Var y."""
        mean = self.mean(f)
        dispersion = self.model.dispersion_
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
        X = X[:, :-1]
        C = self.prior(X, self.X) @ self.averaging.T
        covariance = self.prior(X, X) + self.new_stations(X) - C @ self.inverse @ C.T
        covariance += self.between_distant_knots(X)
        return self.regressors(X) @ self.beta + C @ self.pull, covariance
