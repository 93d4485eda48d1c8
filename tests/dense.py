"""The paper's equations, with n × n matrices and no shortcuts. Every fast path answers to this."""

import numpy as np
from scipy.spatial.distance import cdist

EARTH_RADIUS = 6371.0088


def distances(a, b, metric):
    if metric == "euclidean":
        return cdist(a, b)
    (lon1, lat1), (lon2, lat2) = np.radians(a).T[:, :, None], np.radians(b).T[:, None, :]
    haversine = (
        np.sin((lat1 - lat2) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon1 - lon2) / 2) ** 2
    )
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def basis(sites, knots, b, metric="euclidean", normalised=False):
    blocks = []
    for level, bandwidth in zip(knots, np.broadcast_to(b, len(knots)), strict=True):
        between = distances(level, level, metric)
        radius = bandwidth * between[~np.eye(len(level), dtype=bool)].min()
        d = distances(sites, level, metric) / radius
        block = np.where(d <= 1, (1 - d**2) ** 2, 0)
        blocks.append(block / block.sum(axis=1, keepdims=True) if normalised else block)
    return np.hstack(blocks)


class DenseKriging:
    """A fitted regressor's covariance parameters, with all else worked out afresh."""

    def __init__(self, model, X, y, sample_weight=None, v_fine=None):
        self.model, self.X, self.y = model, X, y
        self.dimension = model.knots_[0].shape[1]
        self.K, self.fine, self.noise = model.K_, model.fine_scale_variance_, model.noise_variance_
        self.v_fine = np.ones(len(X)) if v_fine is None else v_fine
        v_noise = np.ones(len(X)) if sample_weight is None else 1 / sample_weight

        self.S, self.F = self.basis(X), self.regressors(X)
        self.V_fine = self.same_site(X, X) * self.v_fine
        self.Sigma = (
            self.S @ self.K @ self.S.T + self.fine * self.V_fine + self.noise * np.diag(v_noise)
        )
        self.inverse = np.linalg.inv(self.Sigma)
        self.beta_covariance = np.linalg.inv(self.F.T @ self.inverse @ self.F)
        self.beta = self.beta_covariance @ self.F.T @ self.inverse @ y
        self.residual = y - self.F @ self.beta

    def basis(self, X):
        model = self.model
        normalised = model.covariance == "matern" and model.knots is None
        return basis(X[:, : self.dimension], model.knots_, model.b_, model.metric, normalised)

    def same_site(self, X, other):
        return (
            distances(X[:, : self.dimension], other[:, : self.dimension], self.model.metric) < 1e-9
        )

    def regressors(self, X):
        if self.model.trend is None:
            return X[:, self.dimension :]
        trend = X[:, : self.dimension] if self.model.trend == "linear" else X[:, :0]
        if self.model.trend == "linear" and self.model.metric == "great_circle":
            lon, lat = np.radians(trend.T)
            if np.ptp(self.X[:, 0]) > 180:
                trend = np.column_stack(
                    [trend[:, 1], np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)]
                )
        return np.column_stack([np.ones(len(X)), trend, X[:, self.dimension :]])

    def restricted_log_likelihood(self):
        n, p = self.F.shape
        per_field = (
            (n - p) * np.log(2 * np.pi)
            + np.linalg.slogdet(self.Sigma)[1]
            - np.linalg.slogdet(self.beta_covariance)[1]
        )
        return (
            -(np.vdot(self.residual, self.inverse @ self.residual) + self.y.size / n * per_field)
            / 2
        )

    def em_update(self):
        """The next K and σδ², with the products of residuals averaged over the fields."""
        residual = self.residual.reshape(len(self.X), -1)
        outer = residual @ residual.T / residual.shape[1]
        gain = self.K @ self.S.T @ self.inverse
        K = self.K - gain @ self.S @ self.K + gain @ outer @ gain.T
        trace = np.trace(self.inverse @ (outer @ self.inverse - np.eye(len(outer))) @ self.V_fine)
        n_sites = len(np.unique(self.X[:, : self.dimension], axis=0))
        return K, self.fine + self.fine**2 / n_sites * trace

    def predict(self, X, v_fine=None):
        """The kriging mean, and the covariance of its errors."""
        v_fine = np.ones(len(X)) if v_fine is None else v_fine
        A, F = self.basis(X), self.regressors(X)
        C = A @ self.K @ self.S.T + self.fine * v_fine[:, None] * self.same_site(X, self.X)
        unexplained = F - C @ self.inverse @ self.F
        covariance = (
            A @ self.K @ A.T
            + self.fine * v_fine[:, None] * self.same_site(X, X)
            - C @ self.inverse @ C.T
            + unexplained @ self.beta_covariance @ unexplained.T
        )
        return F @ self.beta + C @ self.inverse @ self.residual, covariance
